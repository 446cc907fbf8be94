//! One loader for many keys.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use checache::{Cache, Entry};
use futures_lite::future::{block_on, pending, poll_once, yield_now, zip};

use crate::support::*;

fn negated(keys: impl IntoIterator<Item = u64>) -> HashMap<u64, u64> {
    keys.into_iter().map(|key| (key, !key)).collect()
}

#[test]
fn the_loader_gets_only_what_is_neither_held_nor_being_loaded() {
    let cache = Numbers::new(10);
    cache.insert(1, !1);
    let single = cache.get_or_insert_with_async(2, async { (yield_now().await, !2).1 });
    let many = cache.get_or_insert_many_async([4, 1, 2, 3, 4], |missing| async move {
        assert_eq!(missing, [4, 3]);
        negated([3, 9])
    });
    assert_eq!(block_on(zip(single, many)).1, negated(1..=3));
    assert_eq!((contents(&cache).len(), cache.stats().requests()), (3, 5));
    assert_eq!(cache.get_or_insert_many([1, 3], |_| -> [_; 0] { unreachable!() }), negated([1, 3]));
    cache.check_invariants();
}

#[test]
fn sets_that_overlap_never_deadlock_and_no_key_has_two_loaders() {
    for_every_shape(|shape| {
        let (cache, busy) = (shape.cache(3), <[AtomicBool; 8]>::default());
        on_threads(4, &|thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            for _ in 0..100 {
                let keys: Vec<u64> = (0..5).map(|_| random.u64(..8)).collect();
                let found = cache.get_or_insert_many(keys.clone(), |missing| {
                    missing.iter().for_each(|&key| assert!(!busy[key as usize].swap(true, SeqCst)));
                    std::thread::yield_now();
                    missing.iter().for_each(|&key| busy[key as usize].store(false, SeqCst));
                    negated(missing)
                });
                assert!(found.iter().all(|(key, value)| keys.contains(key) && *value == !key));
            }
        });
        cache.check_invariants();
    });
}

#[test]
fn a_loader_that_fails_panics_or_is_dropped_leaves_no_one_waiting() {
    let cache = Numbers::new(10);
    assert_eq!(cache.try_get_or_insert_many([1, 2], |_| Err::<[_; 0], _>("down")), Err("down"));
    assert_eq!(panic_of(|| cache.get_or_insert_many([1, 2], |_| -> [_; 0] { fail() })), "planned");
    assert!(
        block_on(poll_once(cache.get_or_insert_many_async([1, 2], |_| pending::<[_; 0]>())))
            .is_none()
    );
    let own_key = |_| [(1, cache.get_or_insert_with(2, || 0))];
    assert!(panic_of(|| cache.get_or_insert_many([1, 2], own_key)).contains("own key"));
    assert_eq!((cache.len(), cache.stats().load_failures()), (0, 8));
    cache.check_invariants();
}

#[test]
fn it_loads_a_key_whose_other_load_fails_or_is_stale() {
    for is_stale in [false, true] {
        let cache = Numbers::new(10);
        let Entry::Vacant(guard) = cache.entry(1) else { unreachable!() };
        let (keys, other) = if is_stale { (1..3, Some(0)) } else { (1..2, None) };
        other.inspect(|_| cache.clear());
        let many =
            cache.get_or_insert_many_async(keys.clone(), |missing| async { negated(missing) });
        let (found, _) = block_on(zip(many, async { other.map(|value| guard.insert(value)) }));
        assert_eq!(found, negated(keys));
    }
}

#[test]
fn a_removal_during_the_load_keeps_that_key_out() {
    let cache = Numbers::new(10);
    assert_eq!(
        cache.get_or_insert_many([1, 2], |keys| (cache.remove(&1), negated(keys)).1),
        negated([1, 2])
    );
    assert_eq!(contents(&cache), [(2, !2)]);
}

#[test]
fn the_listener_may_load_a_key_of_the_same_set() {
    watched(|| {
        let cache = cyclic(|cache| {
            let listener = move |key, _, _| {
                cache.upgrade().filter(|_| key == 0).inspect(|cache: &std::sync::Arc<Numbers>| {
                    _ = cache.get_or_insert_with(2, || 0)
                });
            };
            builder(1).on_evict(listener).build().unwrap()
        });
        cache.insert(0, 0);
        assert_eq!(cache.get_or_insert_many([1, 2], negated), negated([1, 2]));
    });
}

#[test]
fn no_key_is_lost_beside_a_retain() {
    watched(|| {
        let (cache, left) = (Shape("auto", Some(2)).cache(4), AtomicU64::new(4));
        on_threads(5, &|thread| {
            while thread == 4 && left.load(SeqCst) > 0 {
                (cache.retain(|_, _| true), std::thread::yield_now()).0
            }
            let _done = (thread < 4).then(|| Countdown(&left));
            let mut random = fastrand::Rng::with_seed(thread);
            for _ in (0..1500).filter(|_| thread < 4) {
                let keys: Vec<u64> = (0..6).map(|_| random.u64(..16)).collect();
                let loader = |missing| (std::thread::yield_now(), negated(missing)).1;
                assert_eq!(cache.get_or_insert_many(keys.clone(), loader), negated(keys));
            }
        });
    });
}

struct Countdown<'a>(&'a AtomicU64);

impl Drop for Countdown<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[test]
fn it_stands_in_for_a_load_that_fails_while_it_has_keys_of_its_own() {
    let cache = Numbers::new(10);
    let failing = async |_| (yield_now().await, Err::<[_; 0], _>("down")).1;
    let first = cache.try_get_or_insert_many_async([1, 2], failing);
    let second = cache.get_or_insert_many_async([3, 2, 1], |missing| async {
        assert_eq!(missing, [3, 2, 1]);
        negated(missing)
    });
    assert_eq!(block_on(zip(first, second)), (Err("down"), negated(1..=3)));
}

#[test]
fn a_weigher_that_loads_a_key_of_the_batch_is_told() {
    watched(|| {
        let cache = cyclic(|cache: std::sync::Weak<Numbers>| {
            let other = move || cache.upgrade().unwrap().get_or_insert_with(2, || 0);
            builder(10).weigher(move |&key, _| if key == 1 { other() } else { 1 }).build().unwrap()
        });
        assert!(panic_of(|| cache.get_or_insert_many([1, 2], negated)).contains("own key"));
        assert_eq!(cache.get_or_insert_many([2], negated), negated([2]));
        cache.check_invariants();
    });
}

#[test]
fn the_destructor_of_a_refused_value_may_load_a_key_of_the_batch() {
    #[derive(Clone)]
    struct Asks(Option<Cache<u64, Asks>>);
    impl Drop for Asks {
        fn drop(&mut self) {
            self.0.as_ref().inspect(|cache| _ = cache.get_or_insert_with(2, || Asks(None)));
        }
    }
    watched(|| {
        let cache = Cache::new(0);
        let pairs = |_| [(1, Asks(Some(cache.clone()))), (2, Asks(None))];
        assert_eq!(cache.get_or_insert_many([1, 2], pairs).len(), 2);
    });
}
