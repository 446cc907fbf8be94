//! Promise 8: a call on one key does bounded work, on a bounded stack.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use checache::{Cache, ManualClock};

use crate::support::*;

const MANY: u64 = 50_000;

fn on_a_small_stack(work: impl FnOnce() + Send) {
    let thread = std::thread::Builder::new().stack_size(512 << 10);
    std::thread::scope(|scope| _ = thread.spawn_scoped(scope, work).unwrap());
}

/// A cache in which everything has expired, and the count of what its listener has heard.
fn expired(call: fn(&Numbers, u64)) -> (Arc<Numbers>, Arc<AtomicU64>) {
    let (clock, heard) = (ManualClock::new(), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&heard);
    let cache = cyclic(|cache| {
        let listener = move |key, _, _| {
            count.fetch_add(1, Relaxed);
            cache.upgrade().inspect(|cache| call(cache, key));
        };
        builder(MANY).time_to_live(SECOND).clock(&clock).on_evict(listener).build().unwrap()
    });
    (0..MANY).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(SECOND);
    (cache, heard)
}

#[test]
fn a_listener_that_calls_the_cache_does_not_make_one_call_sweep_everything() {
    let calls: [fn(&Numbers, u64); 3] = [
        |cache, key| _ = cache.get(&key),
        |cache, key| _ = cache.remove(&key),
        |cache, key| _ = cache.get_or_insert_with(key, || 1),
    ];
    for call in calls {
        let (cache, heard) = expired(call);
        cache.get(&MANY);
        assert!((1..=128).contains(&heard.load(Relaxed)));
        cache.maintain();
        assert_eq!(heard.load(Relaxed), MANY);
    }
}

#[test]
fn a_chain_of_listeners_takes_a_bounded_stack() {
    let calls: [fn(&Numbers, u64); 3] = [
        |cache, key| _ = cache.get(&(key + 1)),
        |cache, key| _ = cache.remove(&(key + 1)),
        |cache, _| cache.maintain(),
    ];
    for call in calls {
        let (cache, heard) = expired(call);
        on_a_small_stack(|| _ = cache.get(&0));
        assert_eq!((heard.load(Relaxed), cache.len()), (MANY, 0));
        cache.check_invariants();
    }
}

#[test]
fn so_does_a_chain_of_destructors() {
    #[derive(Clone)]
    struct Link(u64, std::sync::Weak<Cache<u64, Link>>);
    impl Drop for Link {
        fn drop(&mut self) {
            if let Some(cache) = self.1.upgrade().filter(|_| self.0 < MANY) {
                cache.insert(0, Link(self.0 + 2, self.1.clone()));
            }
        }
    }
    let cache = Arc::new(Cache::new(1));
    on_a_small_stack(|| {
        (0..2).for_each(|at| _ = cache.insert(0, Link(at, Arc::downgrade(&cache))))
    });
    assert_eq!(cache.stats().admissions(), MANY + 2);
}

#[test]
fn timers_that_were_put_off_are_filed_anew_a_slice_at_a_time() {
    let clock = ManualClock::new();
    let cache: Numbers =
        builder(MANY + 1).shards(1).time_to_idle(2 * SECOND).clock(&clock).build().unwrap();
    (0..=MANY).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(SECOND);
    (0..MANY).for_each(|key| _ = cache.get(&key));
    clock.advance(SECOND);
    // The one entry that has expired is behind all the others.
    let calls = (1..).find(|_| (cache.get(&u64::MAX), cache.len() as u64 == MANY).1).unwrap();
    assert!((MANY / 128..MANY / 16).contains(&calls), "{calls}");
}

#[test]
fn entries_expire_at_their_own_times_at_every_scale() {
    let (clock, mut random) = (ManualClock::new(), fastrand::Rng::with_seed(1));
    let cache: Numbers = builder(10_000).fixed_shards(2).clock(&clock).build().unwrap();
    let (mut now, mut dues) = (0, vec![0; 500]);
    for _ in 0..3000 {
        let [life, step] = [50, 44].map(|bits| random.u64(..1 << bits) >> random.u32(..bits));
        let key = random.usize(..dues.len());
        cache.insert_with_ttl(key as u64, 0, std::time::Duration::from_nanos(life));
        clock.advance(std::time::Duration::from_nanos(step));
        (dues[key], now) = (now + life, now + step);
        cache.maintain();
        assert_eq!(cache.len(), dues.iter().filter(|&&due| now < due).count());
    }
    cache.check_invariants();
}
