//! `auto` on public traces, which are not part of the project.
//!
//! `CHECACHE_TRACES=FOLDER cargo test --features cli --test tuning public -- --ignored --nocapture`

use std::path::Path;
use std::time::Duration;

use checache::trace::Request;
use checache::trace::read::{Options, Reader};
use checache::{Builder, ManualClock, Objective, Stats, WhatIf};

use crate::pools::{pooled, split};
use crate::{builder, cache, error_by_stretch, mean, request, run, serve};

/// A capacity, and the hit ratio of exact LRU there.
type Row = (u64, f64);

const PLAIN: [(&str, [Row; 3]); 7] = [
    ("oltp", [(3_700, 49.98), (15_000, 64.63), (47_000, 73.30)]),
    ("p3", [(15_000, 1.98), (61_000, 10.82), (190_000, 57.60)]),
    ("web07", [(410, 44.16), (1_600, 53.77), (5_100, 62.85)]),
    ("orm-busy", [(1_500, 80.22), (6_100, 86.52), (19_000, 93.35)]),
    ("cloudphysics", [(980, 16.72), (3_900, 18.39), (12_000, 32.51)]),
    ("multi2", [(110, 7.60), (450, 34.81), (1_400, 48.24)]),
    ("adaptsize", [(740, 26.83), (2_900, 33.05), (9_200, 39.69)]),
];

/// Megabytes, and the hit ratios of exact LRU by requests and by bytes.
type SizedRow = (f64, [f64; 2]);

const SIZED: [(&str, [SizedRow; 3]); 4] = [
    ("adaptsize", [(5.6, [27.14, 29.79]), (22.0, [33.48, 34.54]), (70.0, [39.96, 39.03])]),
    ("cloudphysics", [(41.0, [16.99, 2.24]), (160.0, [18.26, 3.88]), (510.0, [28.02, 15.84])]),
    ("web07", [(10.0, [44.57, 36.98]), (40.0, [54.23, 47.55]), (130.0, [63.38, 57.54])]),
    ("oltp", [(93.0, [49.92, 48.60]), (370.0, [64.47, 63.57]), (1200.0, [73.42, 72.84])]),
];

fn read(file: &str) -> Vec<Request> {
    let folder = std::env::var("CHECACHE_TRACES").expect("CHECACHE_TRACES names the folder");
    let options = Options { weighted: file.contains("-sized"), ..Options::default() };
    let requests = Reader::open(Path::new(&folder).join(file), &options).unwrap();
    requests.map(Result::unwrap).collect()
}

/// The counters after each fortieth of a trace, from the fourth on.
fn stretches(builder: Builder<u64, u64>, requests: &[Request]) -> Vec<Stats> {
    serve(builder, requests, 40).split_off(3)
}

#[test]
#[ignore = "needs the public traces"]
fn auto_beats_the_research_algorithms_and_is_predicted_in_each_stretch() {
    let (mut ratios, mut errors, mut what_ifs) =
        (Vec::new(), Vec::new(), [const { Vec::new() }; 3]);
    for (name, rows) in PLAIN {
        let requests = read(&format!("{name}.txt.zst"));
        for (capacity, lru) in rows {
            let twins = [
                (WhatIf::Lru, builder(capacity, "lru").estimator(false)),
                (WhatIf::HalfCapacity, builder(capacity / 2, "auto")),
                (WhatIf::DoubleCapacity, builder(capacity * 2, "auto")),
            ];
            let stats = stretches(builder(capacity, "auto"), &requests);
            let (first, last) = (&stats[0], &stats[stats.len() - 1]);
            let ratio = 100.0 * last.hit_ratio().unwrap();
            let error = error_by_stretch(&stats, &stats, Stats::predicted_hits);
            println!("{name}, {capacity}: {ratio:.2}, off by {error:.2}");
            assert!(ratio >= lru - 0.5 && error <= 4.0);
            let predicted = last.predicted_requests() - first.predicted_requests();
            assert!(predicted >= (last.requests() - first.requests()) * 95 / 100);
            ratios.push(ratio);
            errors.push(error);
            for ((what_if, twin), errors) in twins.into_iter().zip(&mut what_ifs) {
                let twin = stretches(twin, &requests);
                errors.push(error_by_stretch(&stats, &twin, |stats| stats.hits_if(what_if)));
            }
        }
    }
    let worst = what_ifs.each_ref().map(|errors| errors.iter().copied().fold(0.0, f64::max));
    let (ratio, error, what_ifs) = (mean(&ratios), mean(&errors), what_ifs.map(|it| mean(&it)));
    println!(
        "mean {ratio:.2}, off by {error:.2}, what-ifs by {what_ifs:.2?}, at worst {worst:.2?}"
    );
    assert!(ratio >= 50.6 && error <= 1.5 && what_ifs.iter().all(|&error| error <= 2.0));
}

#[test]
#[ignore = "needs the public traces"]
fn the_pure_searches_gain_on_lru_and_are_never_far_below_it() {
    let mut gains = [Vec::new(), Vec::new()];
    for (name, rows) in PLAIN {
        let requests = read(&format!("{name}.txt.zst"));
        for (capacity, lru) in rows {
            for (policy, gains) in ["auto:k", "auto:q"].into_iter().zip(&mut gains) {
                gains.push(run(&cache(capacity, policy), requests.iter().map(|it| it.key)) - lru);
            }
        }
    }
    let worst = gains.iter().flatten().copied().fold(0.0, f64::min);
    let [k, q] = gains.map(|gains| mean(&gains));
    println!("auto:k gains {k:.2} and auto:q {q:.2}; the worst row {worst:.2}");
    assert!(k >= 2.4 && q >= 1.8 && worst >= -1.5);
}

#[test]
#[ignore = "needs the public traces"]
fn the_timers_know_real_traffic_better_than_the_closed_formulas() {
    let (mut timers, mut formulas) = (Vec::new(), Vec::new());
    for (name, rows) in PLAIN {
        let requests = read(&format!("{name}.txt.zst"));
        for ((capacity, _), policy) in rows.into_iter().zip(["k-lru:2", "q-lru:0.1", "k-lru:3"]) {
            let cache = cache(capacity, policy);
            let achieved = run(&cache, requests.iter().take(1_000_000).map(|it| it.key));
            let (stats, steady) = (cache.stats(), cache.advice().steady_state().unwrap());
            let off = stats.predicted_hits() - stats.achieved_hits() as f64;
            timers.push(100.0 * off.abs() / stats.predicted_requests() as f64);
            formulas.push((100.0 * steady.current().unwrap().hit_ratio() - achieved).abs());
        }
    }
    println!("the timers are off by {:.2}, the formulas by {:.2}", mean(&timers), mean(&formulas));
    assert!(2.0 * mean(&timers) < mean(&formulas));
}

#[test]
#[ignore = "needs the public traces"]
fn a_restored_cache_hits_as_one_that_never_stopped() {
    let mut losses = Vec::new();
    for (name, rows) in PLAIN {
        let requests = read(&format!("{name}.txt.zst"));
        let (before, after) = requests.split_at(requests.len() / 2);
        for (capacity, _) in rows {
            let (old, new) = (cache(capacity, "auto"), cache(capacity, "auto"));
            run(&old, before.iter().map(|it| it.key));
            new.restore(old.snapshot());
            let (mut misses, mut lost) = (0, Vec::new());
            for &Request { key, .. } in after {
                let hit = request(&old, key);
                lost.push(f64::from(hit) - f64::from(request(&new, key)));
                misses += u64::from(!hit);
                if misses == capacity {
                    break;
                }
            }
            let loss = 100.0 * mean(&lost);
            println!("{name}, {capacity}: {loss:.2} points lost");
            losses.push(loss);
        }
    }
    // The meta-caches start empty, which costs most where a loop is about to come round.
    let over_a_point = losses.iter().filter(|&&loss| loss > 1.0).count();
    assert!(mean(&losses) <= 0.5 && over_a_point <= 1, "{losses:.2?}");
}

#[test]
#[ignore = "needs the public traces"]
fn each_objective_beats_its_specialist_and_is_predicted() {
    // GDSF has the first of these means, and S3-FIFO the second.
    let objectives = [(Objective::Requests, 50.2, 0.0), (Objective::Bytes, 40.6, 0.5)];
    for (at, (objective, specialist, allowed_below_lru)) in objectives.into_iter().enumerate() {
        let (mut ratios, mut errors, mut by_stretch) = (Vec::new(), Vec::new(), Vec::new());
        for (name, rows) in SIZED {
            let requests = read(&format!("{name}-sized.csv.zst"));
            for (megabytes, lru) in rows {
                let builder = builder((1e6 * megabytes) as u64, "auto").objective(objective);
                let stats = stretches(builder.weigher(|_, &size| size), &requests);
                let last = &stats[stats.len() - 1];
                let ratio = 100.0 * [last.hit_ratio(), last.byte_hit_ratio()][at].unwrap();
                assert!(ratio >= lru[at] - allowed_below_lru, "{name}, {megabytes}: {ratio}");
                let hits = last.predicted_hits() - last.achieved_hits() as f64;
                let bytes =
                    last.predicted_bytes_hit().unwrap() - last.achieved_bytes_hit().unwrap() as f64;
                let all = [last.predicted_requests(), last.predicted_bytes().unwrap()][at];
                ratios.push(ratio);
                errors.push(100.0 * [hits, bytes][at].abs() / all as f64);
                by_stretch.push(error_by_stretch(&stats, &stats, Stats::predicted_hits));
            }
        }
        let (ratio, error) = (mean(&ratios), mean(&errors));
        println!(
            "{objective}: {ratio:.2}, off by {error:.2}; hits by stretch {:.2}",
            mean(&by_stretch)
        );
        assert!(ratio >= specialist && error <= 2.0);
    }
}

#[test]
#[ignore = "needs the public traces"]
fn with_no_objective_it_beats_the_peers_by_requests_and_by_bytes() {
    let mut ratios = [Vec::new(), Vec::new()];
    for (name, rows) in SIZED {
        let requests = read(&format!("{name}-sized.csv.zst"));
        for (megabytes, _) in rows {
            let builder = builder((1e6 * megabytes) as u64, "auto").weigher(|_, &size| size);
            let last = serve(builder, &requests, 1).pop().unwrap();
            ratios[0].extend(last.hit_ratio());
            ratios[1].extend(last.byte_hit_ratio());
        }
    }
    let [by_requests, by_bytes] = ratios.map(|ratios| 100.0 * mean(&ratios));
    println!("{by_requests:.2} by requests, {by_bytes:.2} by bytes");
    assert!(by_requests >= 49.3 && by_bytes >= 39.7);
}

#[test]
#[ignore = "needs the public traces"]
fn load_time_is_saved_where_one_key_in_ten_is_slow() {
    let mut logarithms = Vec::new();
    for (name, rows) in [PLAIN[0], PLAIN[2], PLAIN[5]] {
        let requests = read(&format!("{name}.txt.zst"));
        for (capacity, _) in &rows[..2] {
            let [default, tuned] = [Objective::Requests, Objective::LoadTime].map(|objective| {
                let clock = ManualClock::new();
                let cache =
                    builder(*capacity, "auto").objective(objective).clock(&clock).build().unwrap();
                for &Request { key, .. } in &requests {
                    let micros =
                        if fastrand::Rng::with_seed(key).u8(..10) == 0 { 5000 } else { 100 };
                    cache.get_or_insert_with(key, || {
                        (clock.advance(Duration::from_micros(micros)), 0).1
                    });
                }
                cache.stats().load_time()
            });
            println!("{name}, {capacity}: {:.3}", tuned.div_duration_f64(default));
            logarithms.push(tuned.div_duration_f64(default).ln());
        }
    }
    println!("geometric mean {:.3}", mean(&logarithms).exp());
    assert!(mean(&logarithms).exp() <= 0.79);
}

#[test]
#[ignore = "needs the public traces"]
fn a_pool_comes_near_the_best_fixed_split() {
    let keys = ["oltp", "p3", "web07", "orm-busy"].map(|name| {
        Vec::from_iter(read(&format!("{name}.txt.zst")).iter().take(1_800_000).map(|it| it.key))
    });
    // The best of all splits into 32 parts.
    let closed = [[7000, 1500, 500, 7000], [15_000, 60_000, 3000, 18_000]].map(|best| {
        let capacity = best.iter().sum::<u64>();
        let [even, best] = [[capacity / 4; 4], best].map(|rooms| split(&rooms, &keys));
        let pooled = pooled(capacity, &keys);
        println!("{capacity}: {even:.2} split evenly, {best:.2} at best, {pooled:.2} in a pool");
        (pooled - even) / (best - even)
    });
    assert!(mean(&closed) >= 0.8, "{closed:.2?}");
}
