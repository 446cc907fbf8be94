//! The public traces, from the folder that `CHECACHE_TRACES` names.

use super::*;

fn open(name: &str, options: &Options) -> Vec<Request> {
    let folder = std::env::var_os("CHECACHE_TRACES").expect("CHECACHE_TRACES names a folder");
    let reader = Reader::open(Path::new(&folder).join(name), options).unwrap();
    reader.collect::<Result<_, _>>().unwrap()
}

#[test]
#[ignore = "needs CHECACHE_TRACES"]
fn native_formats_equal_their_text_twins() {
    let (csv, binary) =
        ("formats/cloudPhysicsIO.csv.gz", "formats/cloudPhysicsIO.oracleGeneral.bin.zst");
    for (native, twin) in [
        ("formats/P3.lis.zst", "p3.txt.zst"),
        (csv, "cloudphysics.txt.zst"),
        (binary, "cloudphysics.txt.zst"),
        ("formats/web07.trace.xz", "web07.txt.zst"),
        ("formats/request.trace.xz", "adaptsize.txt.zst"),
    ] {
        assert!(open(native, &no_flags()) == open(twin, &no_flags()), "{native}");
    }
    let prompts = open("formats/conversation_trace.jsonl.zst", &key_column("hash_ids"));
    assert!(prompts.len() == 288_500 && prompts == open("more/mooncake.txt.zst", &no_flags()));
    let sized = open(csv, &weighted());
    assert_eq!(sized[3], Request { key: 40409911, size: 6656 });
    // The binary file gives every request for a key the size of the first.
    let mut sizes = std::collections::HashMap::new();
    let first_size =
        |Request { key, size }| Request { key, size: *sizes.entry(key).or_insert(size) };
    assert!(sized.into_iter().map(first_size).eq(open(binary, &weighted())));
}

#[test]
#[ignore = "needs CHECACHE_TRACES"]
fn text_traces_have_their_published_counts() {
    for (name, requests, distinct) in [
        ("oltp", 914_145, 186_880),
        ("p3", 3_912_296, 762_543),
        ("web07", 76_118, 20_484),
        ("orm-busy", 5_000_000, 76_349),
        ("cloudphysics", 113_872, 48_974),
        ("multi2", 26_311, 5_684),
        ("adaptsize", 66_987, 36_815),
    ] {
        let trace = open(&format!("{name}.txt.zst"), &no_flags());
        let keys: std::collections::HashSet<_> = trace.iter().map(|request| request.key).collect();
        assert_eq!((trace.len(), keys.len()), (requests, distinct), "{name}");
    }
}
