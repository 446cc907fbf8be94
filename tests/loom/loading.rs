//! Loaders and updates, against each other and against writes.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use checache::{Entry, ManualClock};
use loom::cell::UnsafeCell;
use loom::future::block_on;
use loom::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::*;

/// Counts loaders. loom objects if two use it and neither is ordered before the other.
#[derive(Clone, Default)]
struct Source(Arc<UnsafeCell<u64>>);

#[expect(unsafe_code)]
// SAFETY: loom runs one thread at a time, and checks each access.
unsafe impl Send for Source {}

impl Source {
    #[expect(unsafe_code)]
    fn load(&self) -> u64 {
        // SAFETY: as above.
        let count = self.0.with_mut(|count| unsafe { &mut *count });
        *count += 1;
        *count
    }
}

#[test]
fn two_loaders_load_once() {
    model(6, || {
        let (cache, source) = (lru(1, 1).build().unwrap(), Source::default());
        let shared = source.clone();
        let other = beside(&cache, move |cache| cache.get_or_insert_with(1, || shared.load()));
        let mine = cache.get_or_insert_with(1, || source.load());
        assert_eq!((mine, other.join().unwrap(), contents(&cache)), (1, 1, vec![(1, 1)]));
    });
}

#[test]
fn a_thread_and_two_tasks_load_once() {
    model(2, || {
        let (cache, source) = (lru(1, 1).build().unwrap(), Source::default());
        let tasks = [source.clone(), source.clone()].map(|source| {
            beside(&cache, |it| {
                block_on(it.get_or_insert_with_async(1, async move { source.load() }))
            })
        });
        assert_eq!(cache.get_or_insert_with(1, || source.load()), 1);
        assert_eq!(tasks.map(|task| task.join().unwrap()), [1, 1]);
    });
}

#[test]
fn loaders_take_turns_when_one_fails_or_nothing_is_stored() {
    for capacity in [0, 1] {
        model(6, move || {
            let (cache, source) = (lru(capacity, 1).build().unwrap(), Source::default());
            let shared = source.clone();
            let other =
                beside(&cache, move |it| it.try_get_or_insert_with(1, || Err(shared.load())));
            let mine = cache.get_or_insert_with(1, || source.load());
            assert!(other.join().unwrap().map_or_else(|count| count != mine, |it| it == mine));
            assert_eq!(contents(&cache).len() as u64, capacity);
        });
    }
}

/// The source changes, and then `write` tells the cache. No later call may get the old value.
fn load_against(write: fn(&Numbers)) {
    let [[key, _], [far, _]] = *KEYS;
    // A full cache has to drop the lock, to get room from the other shard.
    for is_full in [false, true] {
        model(3, move || {
            let (cache, source) = (lru(1, 2).build().unwrap(), Arc::new(AtomicU64::new(1)));
            if is_full {
                cache.insert(far, 0);
            }
            let shared = Arc::clone(&source);
            let other =
                beside(&cache, move |it| it.get_or_insert_with(key, || shared.load(SeqCst)));
            source.store(2, SeqCst);
            write(&cache);
            assert_eq!(cache.get_or_insert_with(key, || source.load(SeqCst)), 2);
            other.join().unwrap();
            assert_eq!(contents(&cache), [(key, 2)]);
        });
    }
}

#[test]
fn load_against_remove() {
    load_against(|cache| _ = cache.remove(&KEYS[0][0]));
}

#[test]
fn load_against_clear() {
    load_against(Numbers::clear);
}

#[test]
fn load_against_retain() {
    load_against(|cache| cache.retain(|_, &value| value == 2));
}

#[test]
fn load_against_insert() {
    load_against(|cache| _ = cache.insert(KEYS[0][0], 2));
}

#[test]
fn a_cancelled_loader_hands_over_to_a_thread_or_a_task() {
    let waiters: [fn(&Numbers) -> u64; 2] = [
        |cache| cache.get_or_insert_with(1, || 7),
        |cache| block_on(cache.get_or_insert_with_async(1, async { 7 })),
    ];
    for waiter in waiters {
        model(6, move || {
            let cache = lru(1, 1).build().unwrap();
            let other = beside(&cache, waiter);
            {
                // It may be the loader, a waiter, or a hit.
                let load = pin!(cache.get_or_insert_with_async(1, std::future::pending()));
                _ = load.poll(&mut Context::from_waker(Waker::noop()));
            }
            assert_eq!((other.join().unwrap(), contents(&cache)), (7, vec![(1, 7)]));
        });
    }
}

#[test]
fn a_guard_is_filled_or_dropped_under_a_waiter() {
    for fills in [true, false] {
        model(6, move || {
            let cache = lru(1, 1).build().unwrap();
            let Entry::Vacant(guard) = cache.entry(1) else { unreachable!() };
            let other = beside(&cache, |cache| cache.get_or_insert_with(1, || 8));
            let value = fills.then(|| guard.insert(7)).unwrap_or(8);
            assert_eq!((other.join().unwrap(), contents(&cache)), (value, vec![(1, value)]));
        });
    }
}

#[test]
fn a_load_that_has_lent_its_key_to_the_weigher_is_still_outdated_by_a_removal() {
    model(4, || {
        let cache = lru(1, 1).weigher(|_, _| 1).build().unwrap();
        let Entry::Vacant(guard) = cache.entry(1) else { unreachable!() };
        let other = beside(&cache, |it| (it.remove(&1), it.get_or_insert_with(1, || 8)).1);
        guard.insert(7);
        assert_eq!((other.join().unwrap(), contents(&cache)), (8, vec![(1, 8)]));
    });
}

#[test]
fn two_callers_refresh_once() {
    model(4, || {
        let (clock, source, second) =
            (ManualClock::new(), Source::default(), Duration::from_secs(1));
        let cache = lru(1, 1).refresh_after(second).clock(&clock).build().unwrap();
        cache.insert(1, 0);
        clock.advance(second);
        let shared = source.clone();
        let other = beside(&cache, move |cache| cache.get_or_insert_with(1, || shared.load()));
        let seen = [cache.get_or_insert_with(1, || source.load()), other.join().unwrap()];
        assert_eq!((seen.into_iter().max(), contents(&cache)), (Some(1), vec![(1, 1)]));
    });
}

#[test]
fn bulk_loads_in_opposite_orders_load_each_key_once() {
    model(3, || {
        let (cache, sources) = (lru(2, 1).build().unwrap(), <[Source; 2]>::default());
        let load = |cache: &Numbers, keys: [u64; 2], sources: [Source; 2]| {
            let load = |key: u64| (key, sources[key as usize].load());
            cache.get_or_insert_many(keys, |missing| missing.into_iter().map(load))
        };
        let shared = sources.clone();
        let other = beside(&cache, move |cache| load(cache, [1, 0], shared));
        let expected = HashMap::from([(0, 1), (1, 1)]);
        assert_eq!([&load(&cache, [0, 1], sources), &other.join().unwrap()], [&expected; 2]);
    });
}

#[test]
fn updates_and_an_insert_fall_into_one_order() {
    model(3, || {
        let cache = lru(1, 1).build().unwrap();
        let add = |cache: &Numbers| cache.update(1, |old| Some(old.unwrap_or(0) + 1)).unwrap();
        let updates = [(); 2].map(|()| beside(&cache, add));
        cache.insert(1, 10);
        let mut results = updates.map(|update| update.join().unwrap());
        results.sort_unstable();
        let last = contents(&cache)[0].1;
        assert!(matches!((results, last), ([1, 2], 10) | ([1, 11], 11) | ([11, 12], 12)));
    });
}

#[test]
fn an_update_that_removes_spares_a_value_that_it_has_not_seen() {
    model(6, || {
        let cache = lru(1, 1).build().unwrap();
        cache.insert(1, 10);
        let other = beside(&cache, |cache| cache.update(1, |old| old.filter(|&old| old != 10)));
        cache.insert(1, 11);
        other.join().unwrap();
        assert_eq!(contents(&cache), [(1, 11)]);
    });
}

#[test]
fn a_bulk_load_beside_a_write() {
    model(3, || {
        let cache = lru(2, 1).build().unwrap();
        let writer = beside(&cache, |cache| cache.insert(1, 11));
        let found = cache.get_or_insert_many([1, 2], |keys| keys.into_iter().map(|key| (key, 0)));
        writer.join().unwrap();
        assert!(matches!((found[&1], found[&2]), (0 | 11, 0)));
        assert_eq!(contents(&cache), [(1, 11), (2, 0)]);
    });
}

#[test]
fn two_bulk_loads_that_overlap_get_every_key_beside_a_retain() {
    model(2, || {
        let cache = lru(3, 1).build().unwrap();
        let all = |keys: Vec<u64>| keys.into_iter().map(|key| (key, 0));
        let other = beside(&cache, move |cache| cache.get_or_insert_many([2, 3], all));
        let retain = beside(&cache, |cache| cache.retain(|_, _| true));
        assert_eq!(
            (cache.get_or_insert_many([1, 2], all).len(), other.join().unwrap().len()),
            (2, 2)
        );
        retain.join().unwrap();
        cache.check_invariants();
    });
}

#[test]
fn a_refresh_beside_a_removal() {
    for fails in [false, true] {
        model(4, move || {
            let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
            let cache = lru(1, 1).refresh_after(second).clock(&clock).build().unwrap();
            cache.insert(1, 10);
            clock.advance(second);
            let (gone, removing) = (Arc::new(AtomicU64::new(0)), cache.clone());
            let told = Arc::clone(&gone);
            let remover = start(move || (removing.remove(&1), told.swap(1, SeqCst)).0);
            let mut was_gone = false;
            let found = cache.try_get_or_insert_with(1, || {
                was_gone = gone.fetch_add(0, SeqCst) == 1;
                if fails { Err(()) } else { Ok(11) }
            });
            assert!(remover.join().unwrap().is_some());
            // The old value was there before the removal, and must not come back after it.
            assert!(
                found == (if fails { Err(()) } else { Ok(11) }) || found == Ok(10) && !was_gone
            );
            // Only a load that began after the removal is cached.
            let is_reloaded = found == Ok(11) && cache.stats().refreshes() == 0;
            assert_eq!(contents(&cache), Vec::from_iter(is_reloaded.then_some((1, 11))));
        });
    }
}

#[test]
fn a_load_in_a_full_cache_against_an_insert() {
    model(4, || {
        let cache = lru(1, 1).build().unwrap();
        (8..10).for_each(|key| _ = cache.insert(key, 0));
        let writer = beside(&cache, |cache| cache.insert(1, 11));
        assert!(matches!(cache.get_or_insert_with(1, || 0), 0 | 11));
        writer.join().unwrap();
        assert_eq!(contents(&cache), [(1, 11)]);
    });
}

#[test]
fn a_groups_removal_stops_its_own_load_and_no_other() {
    let [[key, _], [far, _]] = *KEYS;
    // A full cache has to drop the lock, to get room from the other shard.
    for (is_full, is_its_group) in [(false, false), (false, true), (true, false), (true, true)] {
        model(3, move || {
            let cache = lru(1, 2).group_by(|&key| key).build().unwrap();
            let source = Arc::new(AtomicU64::new(1));
            if is_full {
                cache.insert(far, 0);
            }
            let shared = Arc::clone(&source);
            let other =
                beside(&cache, move |it| it.get_or_insert_with(key, || shared.load(SeqCst)));
            source.store(2, SeqCst);
            cache.remove_group(&if is_its_group { key } else { u64::MAX });
            let seen = cache.peek(&key);
            let loaded = other.join().unwrap();
            match is_its_group {
                true => assert!(seen != Some(1) && !contents(&cache).contains(&(key, 1))),
                false => assert_eq!(contents(&cache), [(key, loaded)]),
            }
        });
    }
}

#[test]
fn a_takeover_beside_the_late_result_leaves_no_one_waiting_and_stores_only_its_own() {
    model(4, || {
        let (clock, limit) = (ManualClock::new(), Duration::from_secs(1));
        let cache = lru(1, 1).load_timeout(limit).clock(&clock).build().unwrap();
        let Entry::Vacant(late) = cache.entry(1) else { panic!("the cache is empty") };
        let mut waiter = pin!(cache.get_or_insert_with_async(1, async { 3 }));
        assert!(waiter.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        clock.advance(limit);
        let next = beside(&cache, |cache| cache.get_or_insert_with(1, || 2));
        assert!(!late.offer(1).is_stored());
        // The waiter shares whichever load it was waiting for when that ended.
        assert!([1, 2].contains(&block_on(waiter)));
        assert_eq!((next.join().unwrap(), contents(&cache)), (2, vec![(1, 2)]));
    });
}
