//! The closed formulas on a running cache's rates, against caches that have settled.

use std::time::Duration;

use checache::{ManualClock, Setting};

use crate::{builder, cache, request, run, zipf};

/// The hit ratio over the second half of the keys.
fn settled(capacity: u64, setting: Setting, keys: &[u64]) -> f64 {
    let cache = builder(capacity, &setting.to_string()).estimator(false).build().unwrap();
    let (first, second) = keys.split_at(keys.len() / 2);
    run(&cache, first.iter().copied());
    run(&cache, second.iter().copied())
}

fn check(capacity: u64, exponent: f64, requests: usize) {
    let keys: Vec<u64> = zipf(exponent, 50 * capacity, 1.0).take(requests).collect();
    let steady = |policy| {
        let cache = cache(capacity, policy);
        run(&cache, keys[..requests / 2].iter().copied());
        cache.advice()
    };
    let mut worst = 0.0_f64;
    for policy in ["auto", "lru", "fifo", "k-lru:2:window=0.1", "lru:history=3:by-count=16"] {
        let current = steady(policy).steady_state().unwrap().current().unwrap();
        let error = 100.0 * current.hit_ratio() - settled(capacity, current.setting(), &keys);
        assert!(error.abs() <= 1.5, "{}: {error}", current.setting());
        worst = worst.max(error.abs());
    }
    let advice = steady("lru");
    let (best, settings) = (advice.steady_state().unwrap(), advice.candidates().iter());
    let pure = |it: &Setting| [Setting::k_lru(it.k()), Setting::q_lru(it.q())].contains(&Ok(*it));
    let pure = settings.map(|it| it.setting()).filter(pure);
    let real: Vec<_> = pure.map(|it| (it, settled(capacity, it, &keys))).collect();
    type Test = fn(&Setting) -> bool;
    let kinds: [(_, Test); 2] =
        [(best.best_k(), |it| it.q() == 1.0), (best.best_q(), |it| it.k() == 1)];
    for (chosen, is_of_kind) in kinds {
        let most = real.iter().filter(|it| is_of_kind(&it.0)).map(|it| it.1).fold(0.0, f64::max);
        let (_, own) = real.iter().find(|it| it.0 == chosen.setting()).unwrap();
        let error = 100.0 * chosen.hit_ratio() - own;
        println!("{capacity}, Zipf {exponent}: {worst:.2} {error:+.2}, {:.2} lost", most - own);
        assert!(most - own <= 0.3 && error.abs() <= 1.5, "{best}\n{real:.2?}");
    }
}

#[test]
fn the_formulas_know_where_steady_traffic_settles() {
    check(300, 0.8, 400_000);
}

#[test]
#[ignore = "a billion requests: run it in release"]
fn the_formulas_hold_at_every_capacity() {
    for (capacity, requests) in [(300, 1_000_000), (2000, 4_000_000), (20_000, 24_000_000)] {
        [0.7, 1.0].into_iter().for_each(|exponent| check(capacity, exponent, requests));
    }
}

#[test]
fn what_the_formulas_cannot_know_is_withheld() {
    let keys = || zipf(0.8, 20_000, 1.0).take(60_000);
    let young = cache(1000, "lru");
    run(&young, keys().take(50));
    assert_eq!(young.advice().steady_state(), None);

    let ranked = cache(1000, "lru:boost=2");
    run(&ranked, keys());
    assert_eq!(ranked.advice().steady_state().unwrap().current(), None);

    for (millis, is_known) in [(20, false), (3_600_000, true)] {
        let (clock, life) = (ManualClock::new(), Duration::from_millis(millis));
        let cache = builder(1000, "lru").time_to_live(life).clock(&clock).build().unwrap();
        keys().for_each(|key| _ = (clock.advance(Duration::from_micros(50)), request(&cache, key)));
        assert_eq!(cache.advice().steady_state().is_some(), is_known);
    }
}
