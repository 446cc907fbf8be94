//! The engine with no values, against a store that obeys it.
#![cfg(not(checache_loom))]

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use checache::{Admission, BuildError, Cache, Decision, Engine, ManualClock};
use proptest::prelude::*;

const POLICIES: [&str; 7] = ["auto", "auto:k", "lru", "fifo", "random", "q-lru:0.3", "k-lru:2"];

fn engine(capacity: u64, policy: &str, shards: usize) -> Engine<u64> {
    let builder = Engine::builder().capacity(capacity).policy(policy.parse().unwrap());
    builder.shards(shards).seed(3).build().unwrap()
}

/// Skewed keys, each with a size of its own.
fn traffic(seed: u64, requests: usize) -> impl Iterator<Item = (u64, u64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..requests).map(move |_| {
        let key = (random.f64().powi(5) * 50_000.0) as u64;
        (key, fastrand::Rng::with_seed(key).u64(100..2000))
    })
}

#[derive(Default)]
struct Store(HashMap<u64, u64>);

impl Store {
    fn delete(&mut self, victims: &[(u64, u64)]) {
        victims.iter().for_each(|(key, size)| assert_eq!(self.0.remove(key), Some(*size)));
    }

    fn obey(&mut self, key: u64, size: u64, decision: &Decision<u64>) {
        self.delete(decision.victims());
        if decision.should_store() {
            self.0.insert(key, size);
        }
    }
}

proptest! {
    #[test]
    fn an_obedient_store_holds_what_the_engine_believes(
        policy in prop::sample::select(&POLICIES[..]),
        shards in 1..5_usize,
        steps in prop::collection::vec((0..12_u8, 0..20_u64, prop_oneof![0..4_u64, 0..130_u64]), 0..300),
    ) {
        let (engine, mut store) = (engine(100, policy, shards), Store::default());
        for (step, key, size) in steps {
            match step {
                0 => prop_assert_eq!(engine.remove(&key), store.0.remove(&key)),
                1 => store.delete(&engine.set_capacity(size)),
                2 => store.obey(key, size, &engine.force(key, size)),
                3 => store.obey(key, size, &engine.offer(key, size)),
                4 => prop_assert_eq!(engine.lookup(&key), store.0.get(&key).copied()),
                _ => {
                    let decision = engine.request(key, size);
                    prop_assert_eq!(decision.is_hit(), store.0.get(&key) == Some(&size));
                    store.obey(key, size, &decision);
                }
            }
            prop_assert_eq!(engine.peek(&key), store.0.get(&key).copied());
            prop_assert_eq!((engine.len(), engine.weight()), (store.0.len(), store.0.values().sum()));
            prop_assert!(engine.weight() <= engine.capacity());
        }
    }
}

#[test]
fn it_decides_and_predicts_as_a_cache_does() {
    for policy in POLICIES {
        let engine = engine(500_000, policy, 4);
        let cache = Cache::builder().capacity(500_000).policy(policy.parse().unwrap());
        let cache = cache.weigher(|_, &size| size).shards(4).seed(3).build().unwrap();
        for (key, size) in traffic(1, 60_000) {
            let admission = cache.get(&key).is_none().then(|| cache.insert(key, size));
            assert_eq!(engine.request(key, size).admission(), admission, "{policy}");
        }
        assert!(engine.advice().current().is_some(), "{policy}");
        assert_eq!((engine.stats(), engine.advice()), (cache.stats(), cache.advice()), "{policy}");
    }
}

#[test]
fn an_offer_is_not_a_second_request() {
    let engine = engine(10, "k-lru:2", 1);
    assert!(engine.request(1, 10).should_store());
    assert_eq!(engine.lookup(&2), None);
    for _ in 0..3 {
        assert_eq!(engine.offer(2, 10).admission(), Some(Admission::NotQualified));
    }
    let second = engine.request(2, 10);
    assert!(second.should_store());
    assert_eq!(second.into_victims(), [(1, 10)]);
    assert_eq!(engine.stats().requests(), 3);
}

#[test]
fn an_object_that_outgrows_the_store_is_a_victim() {
    let engine = Engine::new(100);
    assert!(engine.request("a", 60).should_store());
    let grown = engine.request("a", u64::MAX);
    assert_eq!((grown.admission(), grown.victims()), (Some(Admission::TooHeavy), &[("a", 60)][..]));
    assert!(engine.is_empty());
}

#[test]
fn every_victim_goes_to_exactly_one_thread() {
    let (engine, held) = (engine(200_000, "auto", 4), AtomicI64::new(0));
    thread::scope(|scope| {
        for seed in 0..4 {
            let (engine, held) = (&engine, &held);
            scope.spawn(move || {
                // Each thread has its own keys, so nothing is stored over itself.
                for (key, size) in traffic(seed, 20_000) {
                    let decision = engine.request(4 * key + seed, size);
                    let freed: u64 = decision.victims().iter().map(|(_, size)| size).sum();
                    let stored = if decision.should_store() { size } else { 0 };
                    held.fetch_add(stored as i64 - freed as i64, Relaxed);
                }
            });
        }
    });
    assert_eq!(held.into_inner(), engine.weight() as i64);
    assert!((150_000..=200_000).contains(&engine.weight()));
}

#[test]
fn bad_options_are_errors() {
    assert!(matches!(Engine::<u64>::builder().build(), Err(BuildError::NoCapacity)));
    let no_shards = Engine::<u64>::builder().capacity(1).shards(0).build();
    assert!(matches!(no_shards, Err(BuildError::Shards(0))));
}

#[test]
fn an_expired_object_is_a_miss_that_keeps_its_room() {
    let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    let engine = Engine::builder().capacity(100).clock(&clock).build().unwrap();
    assert!(engine.offer_with_ttl("brief", 30, minute).should_store());
    assert!(engine.offer("lasting", 40).should_store());
    assert_eq!(engine.lookup("brief"), Some(30));
    clock.advance(minute);
    assert_eq!(["brief", "lasting"].map(|key| engine.lookup(key)), [None, Some(40)]);
    assert_eq!((engine.peek("brief"), engine.weight()), (Some(30), 70));

    let again = engine.offer_with_ttl("brief", 50, Duration::MAX);
    assert!(again.should_store() && again.victims().is_empty());
    clock.advance(1000 * minute);
    assert_eq!((engine.lookup("brief"), engine.stats().misses()), (Some(50), 1));
}

/// An engine that has had a request each millisecond, and its hit ratio over the second half.
fn with_lives(capacity: u64, policy: &str, ttl: Duration) -> (Engine<u64>, f64) {
    const REQUESTS: usize = 120_000;
    let (clock, mut hits) = (ManualClock::new(), 0);
    let builder = Engine::builder().capacity(capacity).policy(policy.parse().unwrap());
    let engine = builder.shards(2).seed(3).clock(&clock).build().unwrap();
    for (at, (key, size)) in traffic(1, REQUESTS).enumerate() {
        clock.advance(Duration::from_millis(1));
        let is_hit = engine.request_with_ttl(key, size, ttl).is_hit();
        hits += usize::from(is_hit && at >= REQUESTS / 2);
    }
    (engine, hits as f64 / (REQUESTS / 2) as f64)
}

#[test]
fn the_prediction_and_the_what_if_hold_under_expiry() {
    for (policy, seconds) in [("auto", 1), ("auto", 5), ("lru", 2), ("k-lru:2", 5)] {
        let run = |capacity| with_lives(capacity, policy, Duration::from_secs(seconds));
        let ((engine, achieved), (_, doubled)) = (run(1_000_000), run(2_000_000));
        let advice = engine.advice();
        let predicted = advice.current().unwrap().hit_ratio();
        let what_if =
            advice.by_capacity().iter().find(|it| it.capacity() == 2_000_000).unwrap().hit_ratio();
        let case = format!("{policy}, {seconds} s: {predicted} {achieved}, {what_if} {doubled}");
        println!("{case}");
        assert!((predicted - achieved).abs() < 0.02 && (what_if - doubled).abs() < 0.02, "{case}");
    }
}
