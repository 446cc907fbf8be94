//! `auto` on public traces, which are not part of the project.
//!
//! `CHECACHE_TRACES=FOLDER cargo test --features cli --test tuning public -- --ignored`

use std::path::Path;

use checache::trace::read::{Options, Reader};

use crate::{cache, run};

/// A capacity, and the hit ratios of exact LRU and of quick_cache 0.8.0 there.
type Row = (u64, f64, f64);

const PEERS: [(&str, [Row; 3]); 7] = [
    ("oltp", [(3_700, 49.98, 50.55), (15_000, 64.63, 64.81), (47_000, 73.30, 73.21)]),
    ("p3", [(15_000, 1.98, 6.53), (61_000, 10.82, 25.13), (190_000, 57.60, 57.67)]),
    ("web07", [(410, 44.16, 46.41), (1_600, 53.77, 56.42), (5_100, 62.85, 63.87)]),
    ("orm-busy", [(1_500, 80.22, 78.91), (6_100, 86.52, 86.89), (19_000, 93.35, 93.53)]),
    ("cloudphysics", [(980, 16.72, 17.36), (3_900, 18.39, 19.63), (12_000, 32.51, 33.08)]),
    ("multi2", [(110, 7.60, 15.69), (450, 34.81, 44.59), (1_400, 48.24, 61.96)]),
    ("adaptsize", [(740, 26.83, 28.24), (2_900, 33.05, 35.89), (9_200, 39.69, 40.91)]),
];

#[test]
#[ignore = "needs the public traces"]
fn auto_beats_its_peers_and_is_predicted() {
    let folder = std::env::var("CHECACHE_TRACES").expect("CHECACHE_TRACES names the folder");
    let (mut mean, mut gap, mut wins) = (0.0, 0.0, 0);
    for (name, rows) in PEERS {
        let path = Path::new(&folder).join(format!("{name}.txt.zst"));
        let requests = Reader::open(path, &Options::default()).unwrap();
        let keys: Vec<u64> = requests.map(|request| request.unwrap().key).collect();
        for (capacity, lru, quick) in rows {
            let cache = cache(capacity, "auto");
            let (achieved, stats) = (run(&cache, keys.iter().copied()), cache.stats());
            assert!(achieved >= lru - 1.0, "{name}: {achieved} against {lru}: {cache:?}");
            assert!(stats.predicted_requests() > stats.requests() * 3 / 4, "{name}: {cache:?}");
            let missed_by = (stats.predicted_hits() - stats.achieved_hits() as f64).abs();
            gap += 100.0 * missed_by / stats.predicted_requests() as f64 / 21.0;
            mean += achieved / 21.0;
            wins += u32::from(achieved >= quick);
        }
    }
    println!("mean {mean:.2}, {wins} rows at or above quick_cache, predictions off by {gap:.2}");
    assert!(mean >= 49.3 && wins >= 17 && gap <= 2.0);
}
