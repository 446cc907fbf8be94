//! Many caches on one capacity. `tests/tuning` has where the room goes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use checache::{
    Admission, BuildError, Builder, Cache, Cause, Engine, ManualClock, Objective, Pool,
};

use crate::support::*;

fn member(pool: &Pool) -> Builder<u64, u64> {
    Cache::builder().seed(7).pool(pool)
}

fn fill(cache: &Numbers, keys: std::ops::Range<u64>) {
    keys.for_each(|key| _ = cache.get_or_insert_with(key, || 1));
}

fn evictions(cache: &Numbers) -> u64 {
    cache.stats().evictions(Cause::Capacity)
}

#[test]
fn nothing_is_evicted_or_refused_until_the_pool_is_full() {
    for_every_shape(|shape| {
        let pool = Pool::new(3000);
        let caches = [(); 3].map(|()| shape.builder(u64::MAX).pool(&pool).build().unwrap());
        for key in 0..3000_u64 {
            assert!(caches[[0, 0, 0, 0, 1, 2, 2][key as usize % 7]].insert(key, 0).is_stored());
        }
        assert_eq!((pool.weight(), caches.iter().map(evictions).sum::<u64>()), (3000, 0));
        fill(&caches[1], 5000..7000);
        assert_eq!(pool.weight(), 3000);
        caches.iter().for_each(Cache::check_invariants);
    });
}

#[test]
fn one_entry_can_take_all_the_room_that_is_free() {
    let pool = Pool::new(10_000);
    let [small, large] = [(); 2].map(|()| member(&pool).weigher(|_, &it| it).build().unwrap());
    small.insert(0, 100);
    assert_eq!(large.insert(0, 10_001), Admission::TooHeavy);
    large.insert(1, 10);
    assert_eq!((large.insert(1, 9900), pool.weight()), (Admission::Stored, 10_000));
}

#[test]
fn room_comes_back_however_a_member_gives_it_up() {
    type Leave = fn(Numbers, &ManualClock) -> Option<Numbers>;
    let ways: [Leave; 5] = [
        |_, _| None,
        |cache, _| (cache.clear(), Some(cache)).1,
        |cache, _| (cache.retain(|_, _| false), Some(cache)).1,
        |cache, _| (cache.set_capacity(0), Some(cache)).1,
        |cache, clock| (clock.advance(SECOND), cache.maintain(), Some(cache)).2,
    ];
    for leave in ways {
        let (pool, clock) = (Pool::new(4000), ManualClock::new());
        let stays = member(&pool).build().unwrap();
        let goes = member(&pool).time_to_live(SECOND).clock(&clock).build().unwrap();
        fill(&goes, 0..2000);
        fill(&stays, 0..2100);
        let (_kept, before, len) = (leave(goes, &clock), evictions(&stays), stays.len() as u64);
        fill(&stays, 10_000..14_000 - len);
        assert_eq!((stays.len(), evictions(&stays)), (4000, before));
    }
}

#[test]
fn an_idle_member_keeps_only_its_floor_and_gets_room_when_it_wakes() {
    let pool = Pool::new(2000);
    let [floored, idle, busy] =
        [300, 0, 0].map(|floor| member(&pool).min_capacity(floor).build().unwrap());
    fill(&floored, 0..900);
    fill(&idle, 0..900);
    fill(&busy, 0..30_000);
    assert_eq!([&floored, &idle, &busy].map(Cache::len), [300, 0, 1700]);
    assert!(idle.insert(7, 7).is_stored());
    fill(&idle, 1000..2000);
    assert!(idle.len() >= 500 && floored.len() == 300, "{pool}");
}

#[test]
fn a_floor_is_lent_while_unused_and_a_ceiling_holds() {
    let pool = Pool::new(1000);
    let floored = member(&pool).min_capacity(800).build().unwrap();
    let [capped, free] = [100, u64::MAX].map(|most| member(&pool).capacity(most).build().unwrap());
    fill(&capped, 0..500);
    fill(&free, 0..900);
    assert_eq!((capped.len(), free.len(), floored.capacity()), (100, 900, 800));
    fill(&floored, 0..800);
    assert_eq!((floored.len(), pool.weight()), (800, 1000));
    floored.set_capacity(50);
    fill(&floored, 1000..1100);
    assert_eq!(floored.len(), 50);
}

#[test]
fn a_pool_shrinks_at_once_pinned_entries_last_and_grows_again() {
    let pool = Pool::new(1000);
    let pinned = member(&pool).min_capacity(400).pinned(|_, _| true).build().unwrap();
    let other = member(&pool).min_capacity(400).build().unwrap();
    fill(&pinned, 0..500);
    fill(&other, 0..100);
    pool.set_capacity(600);
    assert_eq!([pinned.len(), other.len()], [500, 100]);
    pool.set_capacity(100);
    assert_eq!([pinned.len(), other.len()], [50, 50]);
    pool.set_capacity(0);
    assert_eq!((other.insert(1, 1), pool.weight()), (Admission::TooHeavy, 0));
    pool.set_capacity(u64::MAX);
    fill(&other, 0..5000);
    assert_eq!((pool.capacity(), pool.weight()), (u64::MAX, 5000));
}

#[test]
fn a_write_takes_a_small_step_and_no_pinned_entry() {
    let (pool, heard) = (Pool::new(200_000), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&heard);
    let donor = member(&pool).pinned(|key, _| key % 2 == 0);
    let donor = donor.on_evict(move |_, _, _| _ = count.fetch_add(1, SeqCst)).build().unwrap();
    (0..200_000).for_each(|key| _ = donor.insert(key, 0));
    let taker = member(&pool).build().unwrap();
    for key in 0..20_000 {
        taker.insert(key, 0);
        assert!(heard.swap(0, SeqCst) <= 64);
    }
    assert_eq!(taker.len(), 20_000);
    assert!((0..100_000).all(|half| donor.contains_key(&(2 * half))));
}

#[test]
fn a_panic_in_one_member_harms_no_other() {
    struct Bomb(Arc<AtomicBool>);
    impl Drop for Bomb {
        fn drop(&mut self) {
            if self.0.load(SeqCst) {
                fail();
            }
        }
    }
    for place in ["listener", "pins", "destructor"] {
        let (pool, is_armed) = (Pool::new(400), Arc::new(AtomicBool::new(false)));
        let armed = Arc::clone(&is_armed);
        let test = move || if armed.load(SeqCst) { fail() } else { false };
        let faulty = match (place, Cache::builder().pool(&pool)) {
            ("listener", builder) => builder.on_evict(move |_, _, _| _ = test()),
            ("pins", builder) => builder.pinned(move |_, _| test()),
            (_, builder) => builder,
        };
        let (faulty, sound) = (faulty.build().unwrap(), member(&pool).build().unwrap());
        let fuse = || if place == "destructor" { Arc::clone(&is_armed) } else { Arc::default() };
        (0..390_u64).for_each(|key| _ = faulty.insert(key, Bomb(fuse())));
        is_armed.store(true, SeqCst);
        assert!((0..100).all(|key| sound.insert(key, 0).is_stored()));
        assert_eq!((sound.len(), pool.weight()), (if place == "pins" { 10 } else { 100 }, 400));
        is_armed.store(false, SeqCst);
        faulty.check_invariants();
    }
}

#[test]
fn a_listener_may_use_the_cache_whose_write_set_it_off() {
    watched(|| {
        let pool = Pool::new(100);
        let lower = member(&pool).build().unwrap();
        let next = lower.clone();
        let upper = member(&pool).on_evict(move |key, _, _| _ = next.get_or_insert_with(key, || 1));
        let upper = upper.build().unwrap();
        fill(&upper, 0..100);
        fill(&lower, 0..300);
        assert!(pool.weight() == 100 && lower.len() >= 50, "{pool}");
    });
}

#[test]
fn threads_fill_a_pool_and_never_overfill_it() {
    watched(|| {
        let pool = Pool::new(50_000);
        let caches = [(); 3].map(|()| member(&pool).weigher(|_, &it| it).build().unwrap());
        for keys in [0..500, 500..8000] {
            on_threads(6, &|thread| {
                let cache = &caches[thread as usize % 3];
                keys.clone().for_each(|key| _ = cache.insert(6 * key + thread, key % 30));
            });
            assert_eq!(caches.iter().map(evictions).sum::<u64>() == 0, keys.start == 0);
            assert!(caches.iter().map(Cache::weight).sum::<u64>() <= 50_000);
        }
        caches.iter().for_each(Cache::check_invariants);
    });
}

#[test]
fn an_engine_hears_of_every_object_that_it_loses() {
    let pool = Pool::new(10_000);
    let engine = Engine::builder().pool(&pool).min_capacity(1000).build().unwrap();
    let cache = member(&pool).weigher(|_, _| 10).build().unwrap();
    let mut store = std::collections::HashSet::new();
    for key in 0..3000_u64 {
        let decision = engine.request(key % 1500, 10);
        decision.victims().iter().for_each(|(victim, _)| assert!(store.remove(victim)));
        decision.should_store().then(|| store.insert(key % 1500));
        // A hit is no write, and brings no victims.
        assert!(decision.is_hit() || store.len() == engine.len());
        (key > 1000).then(|| cache.insert(key, 0));
    }
    fill(&cache, 5000..25_000);
    engine.take_victims().iter().for_each(|(victim, _)| assert!(store.remove(victim)));
    assert_eq!((store.len(), engine.weight()), (100, 1000));
    assert_eq!(engine.set_capacity(400).len(), 60);
}

#[test]
fn a_snapshot_fills_the_pools_free_room() {
    let (pool, source) = (Pool::new(1000), Cache::new(2000));
    fill(&source, 0..2000);
    let [first, second] = [(); 2].map(|()| member(&pool).build().unwrap());
    fill(&first, 0..100);
    assert_eq!((second.restore(source.snapshot()), first.len()), (900, 100));
}

#[test]
fn options_that_cannot_work_together_are_named() {
    let pool = Pool::new(1000);
    let first = member(&pool).min_capacity(700).build().unwrap();
    for (builder, expected) in [
        (
            member(&pool).min_capacity(301),
            "301 does not fit the pool: the other members' floors leave 300",
        ),
        (member(&pool).min_capacity(20).capacity(10), "20 is above the `capacity` of 10"),
        (member(&pool).weigher(|_, _| 1), "`weigher`"),
        (member(&pool).cost(|_, _| 1.0), "`cost`"),
        (member(&pool).objective(Objective::LoadTime), "`Objective::LoadTime`"),
        (builder(10).min_capacity(5), "call `pool`"),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    assert!(matches!(Engine::<u64>::builder().pool(&pool).build(), Err(BuildError::MixedWeights)));
    drop(first);
    member(&pool).min_capacity(1000).weigher(|_, _| 1).build().unwrap();
}

#[test]
fn a_pool_prints_a_line_for_each_member() {
    let pool = Pool::new(1000);
    let [users, _odd] = ["users", "a\nb"].map(|name| member(&pool).name(name).build().unwrap());
    fill(&users, 0..250);
    let table = pool.to_string();
    let words: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(
        words[1..],
        [["users", "250", "25.0%", "50.0%", "-"], ["a\\nb", "0", "0.0%", "50.0%", "-"]]
    );
}
