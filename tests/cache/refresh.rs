//! Reloading a value while it is still served.

use std::sync::{Arc, Mutex, RwLock};
use std::thread::sleep;

use checache::{Cause, ManualClock};
use futures_lite::future::{block_on, pending, poll_once, yield_now, zip};

use crate::support::*;

fn refreshing(shape: Shape) -> (Numbers, ManualClock) {
    let clock = ManualClock::new();
    let builder = shape.builder(10).refresh_after(2 * SECOND).time_to_live(5 * SECOND);
    let cache = builder.clock(&clock).build().unwrap();
    cache.insert(1, 7);
    (0..100).for_each(|_| assert_eq!(cache.get_or_insert_with(1, || unreachable!()), 7));
    clock.advance(2 * SECOND);
    (cache, clock)
}

#[test]
fn one_loader_reloads_while_the_others_get_the_old_value() {
    for_every_shape(|shape| {
        let (cache, clock) = refreshing(shape);
        assert_eq!(cache.get(&1), Some(7));
        let reload = || {
            clock.advance(2 * SECOND);
            on_threads(2, &|_| assert_eq!(cache.get_or_insert_with(1, || unreachable!()), 7));
            8
        };
        assert_eq!(cache.get_or_insert_with(1, reload), 8);
        clock.advance(SECOND);
        assert_eq!(cache.get_or_insert_with(1, || unreachable!()), 8);
        assert_eq!((cache.stats().refreshes(), cache.stats().misses()), (1, 0));
    });
}

#[test]
fn a_failure_keeps_the_old_value_until_it_expires_and_is_not_retried_at_once() {
    for_every_shape(|shape| {
        let (cache, clock) = refreshing(shape);
        for (loads, result) in [(1, Ok(7)), (1, Ok(7)), (2, Ok(7)), (12, Err(()))] {
            (0..10)
                .for_each(|_| assert_eq!(cache.try_get_or_insert_by_ref(&1, || Err(())), result));
            assert_eq!(cache.stats().load_failures(), loads);
            clock.advance(SECOND);
        }
    });
}

#[test]
fn a_write_or_a_removal_outranks_a_refresh() {
    let writes: [(fn(&Numbers), _); 2] =
        [(|cache| _ = cache.insert(1, 5), Some(5)), (|cache| _ = cache.remove(&1), None)];
    for (write, left) in writes {
        let (cache, _) = refreshing(Shape("auto", None));
        assert_eq!(
            (cache.get_or_insert_with(1, || (write(&cache), 8).1), cache.get(&1)),
            (8, left)
        );
    }
}

type Change = fn(&Numbers, &ManualClock);

#[test]
fn a_failure_gives_what_the_cache_holds_by_then_or_else_the_error() {
    let changes: [(Change, _); 4] = [
        (|_, _| (), Ok(7)),
        (|_, clock| clock.advance(3600 * SECOND), Err(())),
        (|cache, _| _ = cache.remove(&1), Err(())),
        (|cache, _| _ = cache.insert(1, 9), Ok(9)),
    ];
    for ((change, expected), form) in
        changes.into_iter().flat_map(|it| [0, 1, 2].map(|at| (it, at)))
    {
        let (cache, clock) = refreshing(Shape("auto", None));
        let fails = || (change(&cache, &clock), Err(())).1;
        let found = match form {
            0 => cache.try_get_or_insert_with(1, fails),
            1 => block_on(cache.try_get_or_insert_with_async(1, async { fails() })),
            _ => {
                cache.try_get_or_insert_many([1], |_| fails().map(|it| [(1, it)])).map(|it| it[&1])
            }
        };
        assert_eq!(found, expected, "form {form}");
    }
}

#[test]
fn a_refresh_that_finds_nothing_removes_the_key() {
    let forms: [fn(&Numbers) -> Option<u64>; 3] = [
        |cache| cache.get_or_insert_many([1], |_| []).remove(&1),
        |cache| cache.get_or_insert_optional(1, || None),
        |cache| block_on(cache.get_or_insert_optional_async(1, async { None })),
    ];
    for form in forms {
        let (cache, _) = refreshing(Shape("auto", None));
        assert_eq!((form(&cache), cache.len(), cache.stats().load_failures()), (None, 0, 0));
        assert_eq!(cache.stats().evictions(Cause::Removed), 1);
    }
}

#[test]
fn those_who_wait_for_a_loader_that_finds_nothing_share_that() {
    let cache = Numbers::new(10);
    let first = cache.get_or_insert_optional_async(1, async { (yield_now().await, None).1 });
    let second = cache.get_or_insert_optional_async(1, async { unreachable!() });
    let needy = cache.get_or_insert_with_async(1, async { 5 });
    assert_eq!(block_on(zip(zip(first, second), needy)), ((None, None), 5));
}

#[test]
fn the_next_caller_makes_up_for_a_refresh_that_was_cancelled() {
    let cancels: [fn(&Numbers); 4] = [
        |it| assert_eq!(block_on(poll_once(it.get_or_insert_with_async(1, pending()))), None),
        |it| _ = block_on(poll_once(it.get_or_insert_many_async([1], |_| pending::<[_; 0]>()))),
        |it| assert_eq!(it.try_get_or_insert_spawning(1, || Err(()), drop), Ok(Some(7))),
        |it| assert_eq!(it.get_or_insert_with(1, || (it.retain(|_, _| true), 9).1), 9),
    ];
    for cancel in cancels {
        let (cache, _) = refreshing(Shape("auto", None));
        cancel(&cache);
        assert_eq!(cache.get_or_insert_with(1, || 8), 8);
    }
}

#[test]
fn with_a_spawner_no_caller_waits_and_each_key_loads_once() {
    watched(|| {
        let clock = ManualClock::new();
        let cache: Numbers = builder(100).refresh_after(SECOND).clock(&clock).build().unwrap();
        (0..20).for_each(|key| _ = cache.insert(key, 0));
        clock.advance(SECOND);
        // No loader can end before every caller has its answer.
        let (gate, jobs) = (Arc::new(RwLock::new(())), Mutex::new(Vec::new()));
        let closed = gate.write().unwrap();
        on_threads(4, &|_| {
            for key in (0..20).cycle().take(200) {
                let gate = Arc::clone(&gate);
                let loader =
                    move || gate.read().map(|_| (sleep(SECOND / 20), Some(1)).1).map_err(drop);
                let spawn = |job| jobs.lock().unwrap().push(std::thread::spawn(job));
                assert_eq!(cache.try_get_or_insert_spawning(key, loader, spawn), Ok(Some(0)));
            }
        });
        drop(closed);
        assert_eq!(
            jobs.into_inner().unwrap().into_iter().map(|job| job.join().unwrap()).count(),
            20
        );
        assert_eq!((cache.stats().loads(), cache.stats().refreshes()), (20, 20));
        assert_eq!(contents(&cache), Vec::from_iter((0..20).map(|key| (key, 1))));
    });
}

#[test]
fn a_job_that_has_not_started_keeps_no_one_waiting_and_no_cache_alive() {
    let (cache, clock) = refreshing(Shape("auto", None));
    let mut jobs = Vec::new();
    let mut ask = |value| {
        let loader = move || Ok::<_, ()>(Some(value));
        cache.try_get_or_insert_spawning(1, loader, |job| jobs.push(job))
    };
    assert_eq!(ask(8), Ok(Some(7)));
    clock.advance(9 * SECOND);
    assert_eq!(ask(9), Ok(Some(9)));
    jobs.pop().unwrap()();
    clock.advance(2 * SECOND);
    let loader = || -> Result<_, ()> { unreachable!() };
    assert_eq!(cache.try_get_or_insert_spawning(1, loader, |job| jobs.push(job)), Ok(Some(9)));
    drop(cache);
    jobs.pop().unwrap()();
}
