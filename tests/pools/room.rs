//! Which room a write gets, and what that costs the other members.

use checache::{Admission, ManualClock, Pool};

use crate::*;

const HOUR: Duration = Duration::from_secs(3600);

fn weighted(pool: &Pool) -> Builder<u64, u64> {
    member(pool).weigher(|_, &weight| weight)
}

#[test]
fn a_light_write_evicts_few_entries_however_heavy_the_others_are() {
    let pool = Pool::new(1 << 30);
    let lru = || weighted(&pool).policy("lru".parse().unwrap()).build().unwrap();
    let (donor, taker) = (lru(), lru());
    (0..65_536).for_each(|key| _ = donor.insert(key, 16));
    (65_536..66_559).for_each(|key| _ = donor.insert(key, 1 << 20));
    assert_eq!(pool.weight(), 1 << 30);
    assert!(taker.insert(0, 16).is_stored());
    assert!((1..=64).contains(&evictions(&donor)), "{}", evictions(&donor));
}

#[test]
fn refused_writes_leave_no_room_stranded() {
    let pool = Pool::new(1000);
    let strict = || weighted(&pool).policy("k-lru:2".parse().unwrap()).build().unwrap();
    let caches = [strict(), strict()];
    caches.iter().for_each(|cache| fill(cache, 0..300));
    assert!(caches.iter().all(|cache| !cache.insert(1000, 450).is_stored()));
    (2000..4000).for_each(|key| _ = caches[0].insert(key, 1));
    assert_eq!(pool.weight(), 1000);
}

#[test]
fn a_snapshot_gets_its_members_floor_in_a_full_pool() {
    let (pool, source) = (Pool::new(1000), Cache::new(1000));
    fill(&source, 0..1000);
    let caches = [0, 500].map(|floor| member(&pool).min_capacity(floor).build().unwrap());
    assert_eq!(caches.each_ref().map(|cache| cache.restore(source.snapshot())), [1000, 500]);
    assert_eq!(caches.each_ref().map(Cache::len), [500, 500]);
}

#[test]
fn a_floor_is_taken_from_any_member_that_can_pay() {
    let pool = Pool::new(900);
    let pinned = member(&pool).pinned(|_, _| true).build().unwrap();
    let [other, floored] = [0, 300].map(|it| member(&pool).min_capacity(it).build().unwrap());
    fill(&pinned, 0..600);
    fill(&other, 0..300);
    fill(&floored, 0..300);
    assert_eq!([&pinned, &other, &floored].map(Cache::len), [600, 0, 300]);
    assert_eq!(other.insert(0, 1), Admission::TooHeavy);
}

#[test]
fn an_idle_members_expired_entries_go_before_any_live_one() {
    let (pool, clock) = (Pool::new(10_000), ManualClock::new());
    let idle = member(&pool).time_to_live(HOUR).clock(&clock).build().unwrap();
    let busy = member(&pool).build().unwrap();
    fill(&idle, 0..10_000);
    clock.advance(2 * HOUR);
    let misses = (0..45_000).filter(|at| !request(&busy, at % 9000)).count();
    assert_eq!((misses, evictions(&busy), evictions(&idle)), (9000, 0, 0));
}

#[test]
fn a_member_that_has_its_share_finds_entries_that_expire_later() {
    let (pool, clock) = (Pool::new(10_000), ManualClock::new());
    let idle = member(&pool).time_to_live(HOUR).clock(&clock).build().unwrap();
    let busy = member(&pool).build().unwrap();
    fill(&idle, 0..5000);
    (0..6000).for_each(|key| _ = request(&busy, key));
    clock.advance(2 * HOUR);
    (6000..13_000).for_each(|key| _ = request(&busy, key));
    assert_eq!([idle.len(), busy.len()], [0, 10_000]);
}

#[test]
fn a_scan_leaves_room_to_a_quiet_member_that_can_use_it() {
    let (pool, mut random) = (Pool::new(10_000), fastrand::Rng::with_seed(1));
    let [scan, warm] = [1, 2].map(|seed| member(&pool).seed(seed).build().unwrap());
    (0..5000).for_each(|at| _ = request(&warm, at % 1000));
    let mut hits = 0;
    for round in 0..2000 {
        (0..999).for_each(|at| _ = request(&scan, round * 1000 + at));
        hits += u32::from(request(&warm, random.u64(..1000)));
    }
    println!("{hits} hits in 2000\n{pool}");
    assert!(hits >= 1900);
}

#[test]
fn each_of_a_thousand_members_gets_room_in_a_full_pool() {
    let pool = Pool::new(20_000);
    let join = || member(&pool).shards(1).build().unwrap();
    let first = join();
    fill(&first, 0..20_000);
    let joined = Vec::from_iter((1..1000).map(|_| {
        let cache = join();
        fill(&cache, 0..10);
        cache
    }));
    assert!(joined.iter().all(|cache| cache.len() == 10));
    assert_eq!((first.len(), pool.weight()), (20_000 - 9990, 20_000));
}
