//! The Pingora adapter, through Pingora's traits and its own request state machine.
#![cfg(all(feature = "pingora", not(checache_loom)))]

mod requests;
mod state;

use std::collections::HashMap;
use std::hash::Hash;
use std::thread;
use std::time::{Duration, SystemTime};

use checache::pingora::Manager;
use checache::{Cause, Engine, Stats, WhatIf};
use pingora_cache::admission::AdmissionPolicy;
use pingora_cache::eviction::{EvictionManager, simple_lru};
use pingora_cache::{CacheEntryId, CacheEntryKey, CacheKey};

fn engine<K: Hash + Eq + Send + Sync + 'static>(capacity: u64, policy: &str) -> Engine<K> {
    let builder = Engine::builder().capacity(capacity).policy(policy.parse().unwrap());
    builder.shards(1).seed(5).build().unwrap()
}

fn manager(capacity: u64, policy: &str) -> Manager {
    Manager::new(engine(capacity, policy))
}

fn key(n: u64) -> CacheKey {
    CacheKey::new(n.to_string(), "")
}

fn entry(n: u64) -> CacheEntryKey {
    CacheEntryKey::key_only(key(n).to_compact())
}

fn variant(n: u64, variance: u8) -> CacheEntryKey {
    let mut key = key(n);
    key.set_variance_key([variance; 16]);
    CacheEntryKey::key_only(key.to_compact())
}

fn generation(n: u64, id: u64) -> CacheEntryKey {
    CacheEntryKey::identified(key(n).to_compact(), CacheEntryId::new(id))
}

fn fresh() -> SystemTime {
    SystemTime::now() + Duration::from_secs(3600)
}

fn totals(manager: &Manager) -> (usize, usize) {
    (manager.total_items(), manager.total_size())
}

/// Skewed keys, each with a size of its own.
fn traffic(requests: usize) -> impl Iterator<Item = (u64, usize)> {
    let mut random = fastrand::Rng::with_seed(9);
    (0..requests).map(move |_| {
        let n = (random.f64().powi(5) * 50_000.0) as u64;
        (n, 1000 << fastrand::Rng::with_seed(n).u8(0..5))
    })
}

/// Makes the calls that Pingora makes for a request, and returns whether it hit.
fn serve(
    eviction: &dyn EvictionManager,
    policy: Option<&Manager>,
    (n, size): (u64, usize),
) -> bool {
    if eviction.peek(&entry(n)) {
        return eviction.access(&entry(n), size, fresh());
    }
    if !policy.is_some_and(|policy| policy.observe(&key(n)).is_deferred()) {
        eviction.admit(entry(n), size, fresh());
    }
    false
}

#[test]
fn admit_returns_the_victims_and_counts_them() {
    let manager = manager(100, "lru");
    (1..=3).for_each(|n| assert_eq!(manager.admit(entry(n), 30, fresh()), []));
    assert_eq!(manager.admit(entry(4), 70, fresh()), [entry(1), entry(2)]);
    assert_eq!(
        (totals(&manager), manager.evicted_items(), manager.evicted_size()),
        ((2, 100), 2, 60)
    );

    assert_eq!(manager.admit(entry(4), 60, fresh()), [], "a smaller copy evicts nothing");
    assert_eq!(manager.admit(entry(4), 80, fresh()), [entry(3)]);
    assert_eq!(manager.admit(entry(4), 101, fresh()), [entry(4)], "it can never fit");
    assert_eq!(totals(&manager), (0, 0));
}

#[test]
fn an_object_too_large_to_enter_unqualified_is_its_own_victim() {
    let manager = manager(1000, "k-lru:2:window=0.1");
    (0..100).for_each(|n| _ = serve(&manager, Some(&manager), (n, 10)));
    assert!(!manager.observe(&key(500)).is_deferred());
    assert_eq!(manager.admit(entry(500), 900, fresh()), [entry(500)]);
    assert_eq!(totals(&manager), (100, 1000));
}

#[test]
fn under_auto_one_request_cannot_empty_the_cache() {
    for (policy, size) in [("auto", 900), ("auto", 50), ("auto:k", 900), ("auto:q", 900)] {
        let manager = manager(1000, policy);
        (0..100).for_each(|n| _ = serve(&manager, Some(&manager), (n, 10)));
        if !manager.observe(&key(500)).is_deferred() {
            assert_eq!(manager.admit(entry(500), size, fresh()), [entry(500)], "{policy}");
        }
        assert_eq!((totals(&manager), manager.stats().refusals()), ((100, 1000), 1), "{policy}");
        assert!((0..100).any(|_| serve(&manager, Some(&manager), (500, size))), "{policy}");
    }
}

#[test]
fn asking_evicts_nothing_until_the_object_is_admitted() {
    for (policy, refusals) in [("auto", 1), ("lru", 0), ("k-lru:2", 1)] {
        let manager = manager(1000, policy);
        (0..100).for_each(|n| _ = manager.request(entry(n), 10));
        assert_eq!((0..9).position(|_| manager.ask(&entry(500), 900)), Some(refusals), "{policy}");
        assert_eq!(totals(&manager), (100, 1000));
        assert_eq!(manager.admit(entry(500), 900, fresh()).len(), 90, "{policy}");
        assert_eq!(manager.stats().misses(), 101 + refusals as u64);
    }
}

#[test]
fn shedding_evicts_in_order_and_keeps_the_capacity() {
    let manager = manager(1000, "lru");
    (0..10).for_each(|n| _ = manager.request(entry(n), 10));
    assert_eq!(manager.shed(15), [entry(0), entry(1)]);
    assert_eq!((manager.shed(999).len(), manager.stats().capacity()), (8, 1000));
}

#[test]
fn access_tracks_an_unknown_object_without_evicting() {
    let manager = manager(100, "k-lru:2");
    (1..=5).for_each(|n| assert!(!manager.access(&entry(n), 40, fresh())));
    assert!(!manager.access(&entry(6), 500, fresh()));
    assert_eq!((totals(&manager), manager.evicted_items()), ((6, 700), 0));
    assert!((1..=6).all(|n| manager.peek(&entry(n))));
    assert!(manager.access(&entry(1), 0, fresh()));
    manager.remove((&entry(2)).into());
    assert_eq!(totals(&manager), (5, 660));

    let mut victims = manager.admit(entry(7), 20, fresh());
    let mut expected = [3, 4, 6].map(entry);
    victims.sort();
    expected.sort();
    assert_eq!((&victims[..], totals(&manager)), (&expected[..], (3, 100)));
}

#[test]
fn a_smaller_capacity_evicts_with_the_next_admission() {
    let manager = manager(100, "lru");
    (1..=2).for_each(|n| _ = manager.admit(entry(n), 50, fresh()));
    manager.set_capacity(60);
    assert_eq!(totals(&manager), (2, 100));
    assert_eq!(manager.admit(entry(3), 10, fresh()), [entry(1)]);
}

#[test]
fn generations_are_apart_but_share_a_history() {
    let manager = manager(20, "k-lru:2");
    (1..=2).for_each(|id| assert_eq!(manager.admit(generation(1, id), 10, fresh()), []));
    manager.remove((&entry(1)).into());
    manager.remove((&generation(1, 3)).into());
    assert_eq!(totals(&manager), (2, 20));

    assert!(manager.observe(&key(2)).is_deferred());
    assert!(!manager.observe(&key(2)).is_deferred());
    assert_eq!(manager.admit(generation(2, 9), 10, fresh()), [generation(1, 1)]);
    manager.remove((&generation(1, 2)).into());
    assert_eq!(totals(&manager), (1, 10));
}

#[test]
fn a_weight_grows_up_to_its_hint_and_never_shrinks() {
    let manager = manager(100, "lru");
    for (delta, hint, size) in [(0, None, 1), (9, None, 10), (50, Some(30), 30), (5, Some(20), 30)]
    {
        assert_eq!(manager.increment_weight(&entry(1), delta, hint), []);
        assert_eq!(totals(&manager), (1, size));
    }
    assert_eq!(manager.increment_weight(&entry(2), 500, Some(80)), [entry(1)]);
    assert_eq!(manager.increment_weight(&entry(2), usize::MAX, None), [entry(2)]);
}

#[test]
fn a_body_that_streams_in_is_one_admission() {
    let manager = manager(100, "lru");
    manager.admit(entry(1), 30, fresh());
    let victims: Vec<_> =
        (0..9).flat_map(|_| manager.increment_weight(&entry(2), 10, None)).collect();
    let stats = manager.stats();
    assert_eq!((&victims[..], totals(&manager)), (&[entry(1)][..], (1, 90)));
    assert_eq!((stats.admissions(), stats.evictions(Cause::Replaced)), (2, 0));
}

#[test]
fn variants_leave_with_the_first_unless_they_are_independent() {
    let fill = |manager: Manager| {
        for key in [entry(1), variant(1, 1), variant(1, 2), entry(2), variant(2, 1)] {
            assert_eq!(manager.admit(key, 20, fresh()), []);
        }
        manager
    };
    let (tied, apart) = (manager(100, "lru"), manager(100, "lru").with_independent_variants());
    let (tied, apart) = (fill(tied), fill(apart));
    assert_eq!(apart.admit(entry(3), 20, fresh()), [entry(1)]);
    let mut victims = tied.admit(entry(3), 20, fresh());
    victims.sort();
    assert_eq!(victims, [entry(1), variant(1, 1), variant(1, 2)]);

    tied.remove((&entry(2)).into());
    assert_eq!(tied.admit(entry(4), 20, fresh()), [variant(2, 1)]);
    assert_eq!((totals(&tied), tied.stats().entries()), ((2, 40), 2));
}

#[test]
fn a_storage_can_ask_before_it_writes() {
    let manager = manager(100, "k-lru:2");
    assert_eq!(manager.request(entry(1), 100), []);
    assert_eq!(manager.request(entry(2), 60), [entry(2)]);
    assert_eq!(manager.request(entry(2), 60), [entry(1)]);
    [2, 3].into_iter().for_each(|n| manager.pass(&entry(n)));
    assert_eq!((manager.stats().hits(), manager.stats().misses()), (0, 5));
    assert_eq!(totals(&manager), (1, 60));
}

#[test]
fn the_coin_of_q_is_tossed_once_for_a_request() {
    let manager = manager(100, "q-lru:0.25");
    (0..10).for_each(|n| _ = manager.admit(entry(n), 10, fresh()));
    let ready = (10..4010).filter(|&n| !manager.observe(&key(n)).is_deferred());
    let stored =
        ready.inspect(|&n| assert_ne!(manager.admit(entry(n), 10, fresh()), [entry(n)])).count();
    assert!((900..1100).contains(&stored), "{stored}");
}

#[test]
fn a_stale_object_is_a_miss_that_stays() {
    let manager = manager(100, "auto");
    manager.admit(entry(1), 10, fresh());
    assert!(manager.access(&entry(1), 10, SystemTime::UNIX_EPOCH));
    assert_eq!(
        (manager.stats().hits(), manager.stats().misses(), totals(&manager)),
        (0, 1, (1, 10))
    );
}

/// The predicted and the achieved hit ratio.
fn score(stats: &Stats) -> [f64; 2] {
    [stats.predicted_hits(), stats.achieved_hits() as f64]
        .map(|hits| hits / stats.predicted_requests() as f64)
}

#[test]
fn auto_misses_less_than_pingoras_lru_and_predicts_both() {
    let (lru, manager) = (simple_lru::Manager::new(3_000_000), manager(3_000_000, "auto"));
    let lru_misses = traffic(100_000).filter(|&request| !serve(&lru, None, request)).count() as f64;
    let misses =
        traffic(100_000).filter(|&request| !serve(&manager, Some(&manager), request)).count();
    let stats = manager.stats();
    assert_eq!((stats.misses(), stats.requests()), (misses as u64, 100_000));
    assert!(misses as f64 <= 0.95 * lru_misses, "{misses} against {lru_misses}");

    let [predicted, achieved] = score(&stats);
    assert!((predicted - achieved).abs() < 0.02, "{predicted} against {achieved}");
    let error = manager.advice().lru().unwrap().hit_ratio() - (1.0 - lru_misses / 100_000.0);
    assert!(error.abs() < 0.02, "about LRU: {error}");
}

#[test]
fn deferring_without_sizes_scores_like_an_engine_that_has_them() {
    for policy in ["k-lru:2", "q-lru:0.1"] {
        let (engine, manager) = (engine(3_000_000, policy), manager(3_000_000, policy));
        for (n, size) in traffic(100_000) {
            let _ = engine.request(entry(n).into_key(), size as u64);
            serve(&manager, Some(&manager), (n, size));
        }
        let lru =
            [engine.advice(), manager.advice()].map(|advice| advice.lru().unwrap().hit_ratio());
        let (sized, deferring) = (score(&engine.stats()), score(&manager.stats()));
        for [one, other] in [[sized[0], deferring[0]], [sized[1], deferring[1]], lru] {
            assert!((one - other).abs() < 0.015, "{policy}: {sized:?}, {deferring:?}, {lru:?}");
        }
    }
}

#[test]
fn the_what_if_allows_for_objects_that_expire_and_are_replaced_or_validated() {
    const TTL: Duration = Duration::from_millis(100);
    let mut caches = [1_000_000, 2_000_000].map(|it| (manager(it, "lru"), HashMap::new()));
    for (at, (n, size)) in traffic(40_000).enumerate() {
        if at % 20 == 0 {
            thread::sleep(Duration::from_millis(1));
        }
        for (manager, deadlines) in &mut caches {
            let (now, is_held) = (SystemTime::now(), manager.peek(&entry(n)));
            if is_held {
                manager.access(&entry(n), size, deadlines[&n]);
                if now < deadlines[&n] {
                    continue;
                }
            } else {
                manager.observe(&key(n));
            }
            deadlines.insert(n, now + TTL);
            // Pingora reports nothing of a validation.
            if !is_held || n % 2 == 0 {
                manager.admit(entry(n), size, now + TTL);
            }
        }
    }
    let [stats, larger] = caches.map(|(manager, _)| manager.stats());
    let ([predicted, achieved], [_, doubled]) = (score(&stats), score(&larger));
    let what_if = stats.hits_if(WhatIf::DoubleCapacity) / stats.predicted_requests() as f64;
    let case = format!("{predicted} against {achieved}, and {what_if} against {doubled}");
    println!("{case}");
    assert!((predicted - achieved).abs() < 0.02 && (what_if - doubled).abs() < 0.02, "{case}");
}

#[test]
fn racing_threads_leave_it_within_its_capacity() {
    let manager = Manager::new(Engine::new(200_000));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                traffic(10_000).for_each(|request| _ = serve(&manager, Some(&manager), request))
            });
        }
    });
    manager.admit(entry(0), 1, fresh());
    assert_eq!(manager.stats().requests(), 40_000);
    assert!((150_000..=200_000).contains(&manager.total_size()), "{}", manager.total_size());
}
