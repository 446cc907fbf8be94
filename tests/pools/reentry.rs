//! Users' code that runs under one member's lock, and calls another member or the pool.

use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

use checache::Pool;

use crate::*;

#[test]
fn a_test_for_invalidation_may_write_to_another_member() {
    type Drain = fn(&Numbers, &Numbers);
    let drains: [Drain; 2] = [
        |from, to| from.retain(|&key, &value| (to.insert(key, value), false).1),
        |from, to| from.retain_keys(|&key| (to.insert(key, 1), false).1),
    ];
    for drain in drains {
        watched(move || {
            let pool = Pool::new(10_000);
            let [from, to] = [(); 2].map(|()| member(&pool).build().unwrap());
            fill(&from, 0..10_000);
            drain(&from, &to);
            // The first slice, of one shard at most, finds no room. Each later one has the last one's.
            assert!(from.is_empty() && to.len() > 7000, "{pool}");
        });
    }
}

#[test]
fn two_tests_may_write_to_a_third_member_at_once() {
    watched(|| {
        let (pool, both_hold_a_lock) = (Pool::new(300), Barrier::new(2));
        let [first, second, third] = [(); 3].map(|()| member(&pool).shards(1).build().unwrap());
        fill(&first, 0..150);
        fill(&second, 0..150);
        thread::scope(|scope| {
            for cache in [&first, &second] {
                scope.spawn(|| {
                    cache.retain(|&key, _| {
                        both_hold_a_lock.wait();
                        third.insert(key, 1);
                        true
                    });
                });
            }
        });
        assert_eq!(pool.weight(), 300);
    });
}

#[test]
fn a_test_for_pins_may_write_to_another_member() {
    watched(|| {
        let pool = Pool::new(200);
        let log = member(&pool).build().unwrap();
        let logged = log.clone();
        let pinned = member(&pool).pinned(move |&key, _| (logged.insert(key, 1), false).1);
        let pinned = pinned.build().unwrap();
        fill(&pinned, 0..1000);
        pool.set_capacity(50);
        assert!(pool.weight() <= 50 && !log.is_empty(), "{pool}");
    });
}

#[test]
fn writes_finish_a_shrinking_that_a_test_began() {
    watched(|| {
        let pool = Pool::new(1000);
        let [first, second] = [(); 2].map(|()| member(&pool).build().unwrap());
        fill(&first, 0..1000);
        first.retain(|_, _| (pool.set_capacity(100), true).1);
        fill(&second, 0..30);
        assert_eq!((second.len(), pool.weight()), (30, 100));
    });
}

#[test]
fn no_call_on_another_member_waits_for_a_shrinking() {
    watched(|| {
        let pool = Pool::new(1000);
        let ((stall, stalled), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
        let (shrinking, resumed) = (pool.clone(), Mutex::new(resumed));
        let slow = member(&pool).pinned(move |_, _| {
            if thread::current().name() == Some("shrinker") {
                _ = stall.send(());
                _ = resumed.lock().unwrap().recv();
            }
            false
        });
        let (slow, other) = (slow.build().unwrap(), member(&pool).build().unwrap());
        fill(&slow, 0..990);
        fill(&other, 0..10);
        let shrinker = thread::Builder::new().name("shrinker".into());
        let shrinker = shrinker.spawn(move || shrinking.set_capacity(100)).unwrap();
        stalled.recv().unwrap();
        assert!((0..50_000).all(|at| other.get(&(at % 10)).is_some()));
        let mut capacity = None;
        other.visit_series(|series| {
            if series.name() == "checache_pool_capacity" {
                capacity = Some(series.value());
            }
        });
        assert_eq!((capacity, other.stats().hits()), (Some(100.0), 50_000));
        drop(resume);
        shrinker.join().unwrap();
        assert_eq!(pool.weight(), 100);
    });
}
