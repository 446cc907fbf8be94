//! Tuning for requests, bytes, load time and writes.

use checache::trace::Request;
use checache::{Engine, Objective, Predictor, Setting, Stats};

use crate::{builder, run, serve, size, zipf};

fn sized(keys: impl Iterator<Item = u64>) -> Vec<Request> {
    keys.map(|key| Request { key, size: size(key) }).collect()
}

fn weighted(capacity: u64, policy: &str, objective: Objective, requests: &[Request]) -> Stats {
    let builder = builder(capacity, policy).objective(objective).weigher(|_, &size| size);
    serve(builder, requests, 1).remove(0)
}

#[test]
fn each_objective_wins_by_its_own_measure() {
    let requests = sized(zipf(0.8, 50_000, 1.0).take(150_000));
    let [lru, hits, bytes] =
        [("lru", Objective::Requests), ("auto", Objective::Requests), ("auto", Objective::Bytes)]
            .map(|(policy, objective)| weighted(100 << 20, policy, objective, &requests));
    assert!(hits.hit_ratio() > bytes.hit_ratio().map(|ratio| ratio + 0.1), "{hits:?} {bytes:?}");
    assert!(
        bytes.byte_hit_ratio() > hits.byte_hit_ratio()
            && bytes.byte_hit_ratio() > lru.byte_hit_ratio()
    );
    let error = bytes.predicted_bytes_hit().unwrap() - bytes.achieved_bytes_hit().unwrap() as f64;
    assert!(error.abs() < 0.02 * bytes.predicted_bytes().unwrap() as f64, "{bytes:?}");
}

#[test]
fn steady_traffic_with_weights_gets_a_short_history() {
    let block = |key| (1024.0 * 64_f64.powf(fastrand::Rng::with_seed(key).f64())) as u64;
    let keys = zipf(0.95, 10_000, 1.0).take(500_000);
    let requests = Vec::from_iter(keys.map(|key| Request { key, size: block(key) }));
    let [tuned, first] = ["auto", "lru:history=2.5:gamma=1.85:boost=4:counted"].map(|policy| {
        let stats = weighted(15 << 20, policy, Objective::Balanced, &requests);
        stats.hit_ratio().unwrap() + stats.byte_hit_ratio().unwrap()
    });
    assert!(tuned > first + 0.01, "{tuned} against {first}");
}

#[test]
fn equal_weights_start_as_none_do() {
    let weighted = builder(8000, "auto").shards(4).weigher(|_, _| 8).build().unwrap();
    run(&weighted, 0..500);
    assert_eq!(weighted.stats().setting(), crate::cache(1000, "auto").stats().setting());
    // Ranks alone would hit nothing on this loop.
    assert!(run(&weighted, (0..1300).cycle().take(20_000)) > 60.0, "{weighted:?}");
}

#[test]
fn costly_keys_are_kept() {
    let cost = |key: u64| if key.is_multiple_of(10) { 50.0 } else { 1.0 };
    let [plain, costed] =
        [builder(1000, "auto"), builder(1000, "auto").cost(move |&key, _| cost(key))].map(
            |builder| {
                let cache = builder.build().unwrap();
                let misses = zipf(0.8, 20_000, 1.0)
                    .take(100_000)
                    .filter(|&key| !crate::request(&cache, key));
                misses.map(cost).sum::<f64>()
            },
        );
    assert!(costed < 0.7 * plain, "{costed} against {plain}");
}

#[test]
fn a_write_cost_saves_most_writes_and_few_hits() {
    let requests = sized(zipf(0.8, 50_000, 1.0).take(300_000));
    let capacity = (1..=50_000).map(size).sum::<u64>() / 100;
    let [free, dear] = [0.0, 0.5].map(|cost| {
        let builder = Engine::builder().capacity(capacity).seed(1).objective(Objective::Bytes);
        let engine = builder.write_cost(cost).build().unwrap();
        requests.iter().for_each(|it| _ = engine.request(it.key, it.size));
        engine.stats()
    });
    assert!(5 * dear.bytes_written().unwrap() <= free.bytes_written().unwrap(), "{dear:?}");
    assert!(dear.hit_ratio().unwrap() >= free.hit_ratio().unwrap() - 0.01, "{dear:?} {free:?}");
}

#[test]
fn a_few_huge_objects_swing_no_prediction() {
    const CAPACITY: u64 = 200_000_000;
    for seed in 0..3 {
        let huge = |at: u64| Request { key: u64::MAX - 10 * seed - at % 3, size: 40_000_000 };
        let requests: Vec<_> = (0..)
            .zip(zipf(0.7, 300_000, 1.0).take(200_000))
            .map(|(at, key)| if at % 4000 == 0 { huge(at) } else { Request { key, size: 2000 } })
            .collect();
        let live = weighted(CAPACITY, "lru", Objective::Bytes, &requests);
        let predicted =
            live.predicted_bytes_hit().unwrap() / live.predicted_bytes().unwrap() as f64;
        let achieved =
            live.achieved_bytes_hit().unwrap() as f64 / live.predicted_bytes().unwrap() as f64;
        assert!((predicted - achieved).abs() < 0.02, "{live:?}");
        assert!(
            (live.predicted_hits() - live.achieved_hits() as f64).abs() < 0.02 * 200_000.0,
            "{live:?}"
        );

        let mut predictor = Predictor::weighted(CAPACITY, 2500, Setting::lru());
        requests.iter().for_each(|it| predictor.request(it.key, it.size));
        let offline = predictor.advice().current().unwrap();
        assert!(
            (offline.hit_ratio() - live.hit_ratio().unwrap()).abs() < 0.02,
            "{offline:?} {live:?}"
        );
        assert!(
            (offline.byte_hit_ratio().unwrap() - live.byte_hit_ratio().unwrap()).abs() < 0.02,
            "{offline:?} {live:?}"
        );
    }
}
