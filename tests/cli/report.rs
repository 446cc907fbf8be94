use std::fs;

use super::*;

fn report(trace: &Path, flags: &str, input: &str) -> String {
    let page = tempfile::NamedTempFile::new().unwrap();
    printed(command(&format!("advise {flags} --html")).arg(page.path()).arg(trace), input);
    fs::read_to_string(page).unwrap()
}

#[test]
fn it_has_four_charts_and_the_figures_of_the_real_cache() {
    let trace = zipf(50_000, 200_000);
    let page = report(Path::new("-"), "--capacity 500", &trace);
    assert_eq!(page.matches("<svg").count(), 4);
    assert!(!["<script", "src=", "href=", "url(", "NaN"].iter().any(|it| page.contains(it)));
    let replay = &json("replay - --capacity 500", &trace)[0];
    for words in [
        &format!("<b>{:.2}%</b>", 100.0 * number(replay, "hit_ratio")),
        &format!("Switches of setting: {}<", replay["switches"]),
        "switch of setting</li>",
    ] {
        assert!(page.contains(words), "no {words}");
    }
}

#[test]
fn a_long_file_is_replayed_whole_at_the_advised_capacity() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    // Only the end shows that the cache must hold 20,000 keys.
    let keys = (0..1_050_000).map(|time| time / 1000).chain((0..20_000).cycle().take(40_000));
    fs::write(&trace, lines(keys)).unwrap();
    let page = report(trace.path(), "--target-hit-ratio 0.9816", "");
    assert!(page.contains("cache with 20,000 entries hit <b>98.17%</b>"), "{page}");
}

#[test]
fn degenerate_traces_get_a_page() {
    let most = format!("key,size\na,{0}\nb,{0}\na,0\n", u64::MAX);
    for (flags, trace) in [
        ("", "1\n"),
        ("", "1\n1\n1\n"),
        ("--capacity 0", "1\n2\n1\n"),
        ("", &lines(0..3000)),
        ("--weighted", "key,size\na,0\na,0\n"),
        ("--weighted", &most),
    ] {
        let page = report(Path::new("-"), flags, trace);
        assert!(page.matches("<svg").count() == 4 && !page.contains("NaN"), "{flags} {trace:.20}");
    }
}

#[cfg(unix)]
#[test]
fn names_and_keys_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("<script>alert(\"&\").txt");
    fs::write(&trace, "<script>\n</svg><img>\n<script>\n").unwrap();
    let page = report(&trace, "--format keys", "");
    assert!(!page.contains("<script") && !page.contains("<img"));
    assert_eq!(page.matches("&lt;script&gt;alert(&quot;&amp;&quot;).txt").count(), 2);
}

#[test]
fn only_an_earlier_report_is_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let advise = |args: &str| {
        let mut command = command(&format!("advise {args}"));
        command.current_dir(&folder);
        command
    };
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    fs::write(folder.path().join("trace"), "1\n1\n").unwrap();
    refused(&mut advise("trace --html ./trace"), "", &["overwrite", "another name"]);
    refused(&mut advise("- --html trace"), "1\n", &["overwrite"]);
    refused(&mut advise("trace --html ."), "", &["is a folder"]);
    refused(&mut advise("trace --html absent/page"), "", &["no folder absent"]);
    assert_eq!(read("trace"), "1\n1\n");

    printed(&mut advise("trace --html page"), "");
    refused(&mut advise("nowhere --html page"), "", &["cannot be opened"]);
    assert!(read("page").contains("2 requests"));
    printed(&mut advise("- --html page"), "1\n1\n1\n");
    assert!(read("page").contains("3 requests"));
}
