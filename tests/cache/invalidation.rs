//! `remove_group`, `retain_keys` and `retain`, beside loads and updates.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use checache::{Admission, Cache, Cause};

use crate::support::*;

/// Each removes the keys that end in 3.
const BY_KEY: [fn(&Numbers); 2] =
    [|it| it.remove_group(&3_u64), |it| it.retain_keys(|key| key % 10 != 3)];

#[test]
fn exactly_the_matching_entries_go_and_exactly_the_matching_loads_are_stopped() {
    for_every_shape(|shape| {
        for remove in BY_KEY {
            let log = Log::default();
            let cache = shape
                .builder(1000)
                .group_by(|key| key % 10)
                .on_evict(log.listener())
                .build()
                .unwrap();
            (0..100).for_each(|key| _ = cache.insert(key, key));
            let loads = Vec::from_iter((100..200).map(|key| (key, start_load(&cache, key))));
            remove(&cache);
            for (key, guard) in loads {
                assert_eq!(guard.offer(key) == Admission::Outdated, key % 10 == 3);
            }
            assert_eq!(
                contents(&cache),
                Vec::from_iter((0..200).filter(|it| it % 10 != 3).map(|it| (it, it)))
            );
            assert_eq!(
                log.take().iter().filter(|it| it.0 % 10 == 3 && it.2 == Cause::Removed).count(),
                10
            );
        }
    });
}

#[test]
fn a_load_is_judged_by_its_key_even_while_it_is_being_weighed() {
    for remove in BY_KEY {
        let cache = cyclic(|cache| {
            let weigher = move |_: &u64, _: &u64| (remove(&cache.upgrade().unwrap()), 1).1;
            builder(10).group_by(|key| key % 10).weigher(weigher).build().unwrap()
        });
        (2..5).for_each(|key| _ = cache.get_or_insert_with(key, || key));
        assert_eq!(cache.stats().refusals(), 1);
        assert_eq!(contents(&cache), [(2, 2), (4, 4)]);
    }
}

#[test]
fn a_group_is_found_wherever_its_entries_have_moved() {
    // The shard is longer than a chunk of its fingerprints, and shrinks as the groups go.
    let cache: Numbers = builder(1 << 20)
        .shards(1)
        .group_by(|key| key % 7)
        .estimator(false)
        .policy(policy("lru"))
        .build()
        .unwrap();
    (0..560_000).for_each(|key| _ = cache.insert(key, key));
    for group in 0..7_u64 {
        cache.remove_group(&group);
        assert_eq!(cache.len() as u64, 80_000 * (6 - group));
    }
    cache.check_invariants();
}

#[test]
fn groups_are_compared_whole_and_may_be_borrowed() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u64);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    let cache: Numbers = builder(10).group_by(|key| Colliding(key % 2)).build().unwrap();
    (0..4).for_each(|key| _ = cache.insert(key, key));
    cache.remove_group(&Colliding(0));
    assert_eq!(contents(&cache), [(1, 1), (3, 3)]);

    let cache: Cache<&str, ()> =
        builder(10).group_by(|key: &&str| key[..1].to_string()).build().unwrap();
    ["a1", "a2", "b1"].into_iter().for_each(|key| _ = cache.insert(key, ()));
    cache.remove_group("a");
    assert_eq!(cache.len(), 1);
}

#[test]
fn a_group_that_could_match_nothing_is_an_error() {
    let cache: Numbers = builder(10).build().unwrap();
    assert!(panic_of(|| cache.remove_group(&1)).contains("built with `group_by`"));
    let cache: Numbers = builder(10).group_by(|key| key % 2).build().unwrap();
    assert!(
        panic_of(|| cache.remove_group(&1_u8))
            .contains("for a `u8`, but `group_by` returns a `u64`")
    );
}

#[test]
fn an_update_runs_again_only_if_the_value_that_it_read_is_invalidated() {
    let by_value: fn(&Numbers) = |it| it.retain(|key, _| key % 10 != 3);
    for remove in BY_KEY.into_iter().chain([by_value]) {
        for (key, expected) in [(2, vec![Some(5)]), (3, vec![Some(5), None]), (4, vec![None])] {
            let cache: Numbers = builder(10).group_by(|key| key % 10).build().unwrap();
            [2, 3].into_iter().for_each(|key| _ = cache.insert(key, 5));
            let mut seen = Vec::new();
            cache.update(key, |old| {
                if key != 3 || seen.is_empty() {
                    remove(&cache);
                }
                seen.push(old);
                Some(6)
            });
            assert_eq!((seen, cache.get(&key)), (expected, Some(6)));
        }
    }
}

#[test]
fn an_update_does_not_carry_on_an_evicted_value_that_retain_would_have_removed() {
    let cache: Numbers = builder(1).policy(policy("lru")).build().unwrap();
    cache.insert(1, 666);
    let kept = cache.update(1, |old| {
        if old.is_some() {
            cache.insert(2, 0);
            cache.retain(|_, &value| value != 666);
        }
        old.or(Some(0))
    });
    assert_eq!(kept, Some(0));
}

#[test]
fn a_get_waits_for_a_slice_or_two_of_a_long_retain() {
    const ENTRIES: u64 = 200_000;
    watched(|| {
        let cache: Numbers = builder(ENTRIES).shards(1).build().unwrap();
        (0..ENTRIES).for_each(|key| _ = cache.insert(key, key));
        let (tested, is_asking) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                until(|| tested.load(SeqCst) > 0);
                is_asking.store(true, SeqCst);
                let key = Witness(&tested, AtomicU64::new(0));
                cache.get(&key);
                key.1.into_inner()
            });
            cache.retain(|_, _| {
                // Gives the reader the time to fall asleep on the lock.
                if tested.fetch_add(1, SeqCst) == 0 {
                    until(|| is_asking.load(SeqCst));
                    std::thread::sleep(SECOND / 2);
                }
                true
            });
            assert!((1..ENTRIES / 10).contains(&reader.join().unwrap()));
        });
    });

    /// The key 0, which notes a count when it is compared, and so when its `get` has the lock.
    struct Witness<'a>(&'a AtomicU64, AtomicU64);
    impl Hash for Witness<'_> {
        fn hash<H: Hasher>(&self, state: &mut H) {
            0_u64.hash(state);
        }
    }
    impl checache::Equivalent<u64> for Witness<'_> {
        fn equivalent(&self, key: &u64) -> bool {
            self.1.store(self.0.load(SeqCst), SeqCst);
            *key == 0
        }
    }
}

#[test]
fn a_listener_that_panics_stops_no_invalidation_and_hears_of_every_entry() {
    let by_value: fn(&Numbers) = |it| it.retain(|key, _| key % 10 != 3);
    for remove in BY_KEY.into_iter().chain([by_value]) {
        let log = Log::default();
        let listener = log.listener();
        let builder = builder(10_000).fixed_shards(8).group_by(|key| key % 10);
        let cache = builder
            .on_evict(move |key, value, cause| {
                listener(key, value, cause);
                fail()
            })
            .build()
            .unwrap();
        (0..5000).for_each(|key| _ = cache.insert(key, key));
        let loads = Vec::from_iter((500..550).map(|key| start_load(&cache, 10 * key + 3)));
        assert_eq!(panic_of(|| remove(&cache)), "planned");
        assert!(loads.into_iter().all(|guard| guard.offer(0) == Admission::Outdated));
        assert_eq!((cache.len(), log.len()), (4500, 500));
    }
}

#[test]
fn a_refresh_that_fails_beside_a_retain_is_put_off_all_the_same() {
    let clock = checache::ManualClock::new();
    let cache: Numbers = builder(10).refresh_after(SECOND).clock(&clock).build().unwrap();
    cache.insert(1, 1);
    clock.advance(SECOND);
    for _ in 0..10 {
        assert_eq!(cache.fetch(1).or_try_load(|| (cache.retain(|_, _| true), Err(())).1), Ok(1));
    }
    assert_eq!(cache.stats().loads(), 1);
}
