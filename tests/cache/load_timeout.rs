//! Loads that take longer than `load_timeout`.

use std::future::pending;
use std::sync::Mutex;

use checache::{Admission, Change, ManualClock};
use futures_lite::future::yield_now;

use crate::support::*;

fn cache(clock: &ManualClock) -> Numbers {
    let builder = builder(10).time_to_live(3 * SECOND).refresh_after(SECOND);
    builder.load_timeout(5 * SECOND).clock(clock).build().unwrap()
}

#[test]
fn the_next_caller_takes_over_a_refresh_that_hangs_and_all_who_wait_get_its_value() {
    let disturbances: [fn(&Numbers); 3] = [|_| {}, |it| _ = it.remove(&1), |it| it.clear()];
    let takeovers: [fn(&Numbers) -> u64; 4] = [
        |it| it.get_or_insert_with(1, || 7),
        |it| start_load(it, 1).insert(7),
        |it| it.get_or_insert_many([1], |_| [(1, 7)])[&1],
        |it| it.compute(1, |_| Change::Put(7)).unwrap(),
    ];
    for (disturb, take_over) in
        disturbances.into_iter().flat_map(|it| takeovers.map(|other| (it, other)))
    {
        let clock = ManualClock::new();
        let cache = cache(&clock);
        cache.insert(1, 1);
        clock.advance(SECOND);
        let mut hung = Box::pin(cache.get_or_insert_with_async(1, pending()));
        assert_eq!(poll_once(&mut hung), None);
        clock.advance(4 * SECOND);

        let wait = || Box::pin(cache.fetch(1).or_load_async(async { unreachable!() }));
        let (mut early, mut late) = (wait(), wait());
        assert_eq!(poll_once(&mut early), None);
        disturb(&cache);
        assert_eq!(poll_once(&mut late), None);

        clock.advance(SECOND);
        assert_eq!(take_over(&cache), 7);
        assert_eq!([poll_once(&mut early), poll_once(&mut late), cache.get(&1)], [Some(7); 3]);
        drop(hung);
        cache.check_invariants();
    }
}

#[test]
fn a_late_result_is_not_stored_and_reaches_none_of_the_new_loads_waiters() {
    let clock = ManualClock::new();
    let cache = cache(&clock);
    let (late, alone) = (start_load(&cache, 1), start_load(&cache, 2));
    let mut waiter = Box::pin(cache.get_or_insert_with_async(1, async { unreachable!() }));
    assert_eq!(poll_once(&mut waiter), None);
    clock.advance(5 * SECOND);
    let next = start_load(&cache, 1);

    assert_eq!([late.offer(1), alone.offer(1)], [Admission::Outdated; 2]);
    assert_eq!((poll_once(&mut waiter), cache.len()), (None, 0));
    assert_eq!((next.offer(2), poll_once(&mut waiter)), (Admission::Stored, Some(2)));
}

#[test]
fn with_no_timeout_a_key_has_one_loader_however_long_it_takes() {
    let clock = ManualClock::new();
    let cache: Numbers = builder(10).clock(&clock).build().unwrap();
    let guard = start_load(&cache, 1);
    clock.advance(u32::MAX * SECOND);
    let mut waiter = Box::pin(cache.get_or_insert_with_async(1, async { unreachable!() }));
    assert_eq!(
        (poll_once(&mut waiter), guard.insert(1), poll_once(&mut waiter)),
        (None, 1, Some(1))
    );
}

#[test]
fn a_job_that_never_starts_is_replaced() {
    let (clock, jobs) = (ManualClock::new(), Mutex::new(Vec::<Box<dyn FnOnce() + Send>>::new()));
    let cache: Numbers =
        builder(10).refresh_after(SECOND).load_timeout(5 * SECOND).clock(&clock).build().unwrap();
    cache.insert(1, 0);
    for second in 1..=6 {
        clock.advance(SECOND);
        cache.fetch(1).spawner(|job| jobs.lock().unwrap().push(job)).or_load(move || second);
    }
    let jobs = jobs.into_inner().unwrap();
    assert_eq!(jobs.len(), 2);
    jobs.into_iter().for_each(|job| job());
    assert_eq!((cache.get(&1), cache.stats().loads()), (Some(6), 1));
}

#[test]
fn two_updates_that_are_each_too_slow_both_end() {
    let clock = ManualClock::new();
    let cache: Numbers = builder(10).load_timeout(SECOND).clock(&clock).build().unwrap();
    let add = |old: Option<u64>| async move { (yield_now().await, Some(old.unwrap_or(0) + 1)).1 };
    let mut updates =
        vec![Box::pin(cache.update_async(1, add)), Box::pin(cache.update_async(1, add))];
    for _ in 0..5 {
        updates.retain_mut(|update| (clock.advance(2 * SECOND), poll_once(update).is_none()).1);
    }
    assert_eq!((updates.len(), cache.get(&1)), (0, Some(2)));
}
