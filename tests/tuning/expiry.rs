//! What-ifs against real twins, where entries expire.

use std::time::Duration;

use checache::{Builder, ManualClock, Stats, WhatIf};

use crate::{builder, zipf};

const LIFE: Duration = Duration::from_millis(800);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expiry {
    ToLive,
    ToIdle,
    Both,
    EachItsOwn,
}

/// The counters after a third of the keys and after all, at 5,000 requests a second.
fn serve(builder: Builder<u64, u64>, expiry: Expiry, keys: &[u64]) -> [Stats; 2] {
    let builder = match expiry {
        Expiry::ToLive => builder.time_to_live(LIFE),
        Expiry::ToIdle => builder.time_to_idle(LIFE / 2),
        Expiry::Both => builder.time_to_live(LIFE).time_to_idle(LIFE / 2),
        Expiry::EachItsOwn => builder,
    };
    let clock = ManualClock::new();
    let cache = builder.clock(&clock).build().unwrap();
    <[_; 2]>::from(keys.split_at(keys.len() / 3)).map(|keys| {
        for &key in keys {
            clock.advance(Duration::from_micros(200));
            if expiry != Expiry::EachItsOwn {
                cache.get_or_insert_with(key, || key);
            } else if cache.get(&key).is_none() {
                cache.insert_with_ttl(key, key, LIFE / 3 * (key % 5 + 1) as u32);
            }
        }
        cache.stats()
    })
}

#[test]
fn no_other_cache_inherits_the_real_ones_deadlines() {
    let mut random = fastrand::Rng::with_seed(1);
    let traffic: [(&str, Vec<u64>); 3] = [
        ("even", (0..45_000).map(|_| random.u64(..2000)).collect()),
        ("loop", (0..1500).cycle().take(45_000).collect()),
        ("Zipf", zipf(0.9, 10_000, 1.0).take(45_000).collect()),
    ];
    let mut errors = Vec::new();
    for expiry in [Expiry::ToLive, Expiry::ToIdle, Expiry::Both, Expiry::EachItsOwn] {
        for (name, keys) in &traffic {
            for policy in ["lru", "fifo", "lru:boost=2", "k-lru:2:window=0.1:history=3:by-count=8"]
            {
                let [from, to] = serve(builder(1000, policy), expiry, keys);
                let requests = (to.predicted_requests() - from.predicted_requests()) as f64;
                for (what_if, twin) in [
                    (WhatIf::Lru, builder(1000, "lru")),
                    // Its history is exactly as long as the loop, and two shards would fall on both sides of that edge.
                    (WhatIf::HalfCapacity, builder(500, policy).shards(1)),
                    (WhatIf::DoubleCapacity, builder(2000, policy)),
                ] {
                    let [early, late] = serve(twin.estimator(false), expiry, keys);
                    let real = (late.hits() - early.hits()) as f64;
                    let error = to.hits_if(what_if) - from.hits_if(what_if) - real;
                    let case = format!("{expiry:?}, {name}, {policy}, {what_if:?}");
                    errors.push((100.0 * error / requests, case));
                }
            }
        }
    }
    errors.sort_by(|a, b| b.0.abs().total_cmp(&a.0.abs()));
    println!("{:.2?}", &errors[..12]);
    assert!(errors[0].0.abs() <= 2.0);
}
