//! `fetch`, in each combination of its key, its options and its loader.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use checache::{Cache, ManualClock};
use futures_lite::future::block_on;

use crate::support::*;

const CALLERS: u64 = 50;

/// Runs a check for every key and option of `fetch`, each with every loader that can fail. The check gets the call,
/// which takes the cache and a loader.
macro_rules! for_every_form {
    ($check:ident) => {{
        for_every_form!(@options $check, |cache| cache.fetch(1));
        for_every_form!(@options $check, |cache| cache.fetch_by_ref(&1));
        for_every_form!(@options $check, |cache| cache.fetch_equivalent(&1, |&key| key));
    }};
    (@options $check:ident, |$cache:ident| $fetch:expr) => {
        for_every_form!(@loaders $check, |$cache| $fetch);
        for_every_form!(@loaders $check, |$cache| $fetch.ttl(SECOND).spawner(drop));
    };
    (@loaders $check:ident, |$cache:ident| $fetch:expr) => {
        $check(|$cache, load| $fetch.or_try_load(load).err());
        $check(|$cache, load| $fetch.or_try_find(|| load().map(Some)).err());
        $check(|$cache, load| block_on($fetch.or_try_load_async(async { load() })).err());
        $check(|$cache, load| block_on($fetch.or_try_find_async(async { load().map(Some) })).err());
    };
}

type Loader = Box<dyn FnOnce() -> Result<u64, &'static str> + Send>;

#[test]
fn fifty_callers_of_a_source_that_is_down_make_one_load_in_every_form() {
    fn check(call: fn(&Numbers, Loader) -> Option<Arc<&'static str>>) {
        let (cache, loads) = (builder(10).build().unwrap(), Arc::new(AtomicU64::new(0)));
        on_threads(CALLERS, &|_| {
            let (same, loads) = (cache.clone(), Arc::clone(&loads));
            let loader = move || {
                loads.fetch_add(1, SeqCst);
                // A caller counts its miss and joins the load in one step.
                until(|| same.stats().misses() == CALLERS);
                Err("down")
            };
            assert_eq!(call(&cache, Box::new(loader)).as_deref(), Some(&"down"));
        });
        assert_eq!((loads.load(SeqCst), cache.stats().load_failures()), (1, 1));
    }
    watched(|| for_every_form!(check));
}

#[test]
fn a_life_holds_for_a_load_and_for_a_refresh_in_a_job() {
    let clock = ManualClock::new();
    let cache: Numbers =
        builder(10).time_to_live(100 * SECOND).refresh_after(SECOND).clock(&clock).build().unwrap();
    let left = || cache.peek_info(&1).unwrap().time_left();
    assert_eq!((cache.fetch(1).ttl(5 * SECOND).or_load(|| 1), left()), (1, Some(5 * SECOND)));
    assert_eq!((cache.fetch(1).ttl(9 * SECOND).or_load(|| 2), left()), (1, Some(5 * SECOND)));

    clock.advance(SECOND);
    let run = |job: Box<dyn FnOnce() + Send>| job();
    assert_eq!(cache.fetch(1).spawner(run).ttl(7 * SECOND).or_load(|| 3), 1);
    assert_eq!((cache.peek(&1), left()), (Some(3), Some(7 * SECOND)));

    clock.advance(SECOND);
    let mut job: Option<Pin<Box<dyn Future<Output = ()> + Send>>> = None;
    let fetch = cache.fetch_by_ref(&1).ttl(8 * SECOND).spawner(|it| job = Some(it));
    assert_eq!(block_on(fetch.or_load_async(async { 4 })), 3);
    block_on(job.unwrap());
    assert_eq!((cache.peek(&1), left()), (Some(4), Some(8 * SECOND)));
}

#[test]
fn only_the_caller_that_loads_a_borrowed_key_owns_it() {
    let (cache, copies): (Cache<String, u64>, _) = (Cache::new(10), AtomicU64::new(0));
    let fetch =
        || cache.fetch_equivalent("key", |key| (copies.fetch_add(1, SeqCst), key.to_string()).1);
    let mut leader =
        Box::pin(fetch().or_load_async(async { (futures_lite::future::yield_now().await, 1).1 }));
    let mut waiter = Box::pin(fetch().or_load_async(async { 2 }));
    assert_eq!([poll_once(&mut leader), poll_once(&mut waiter)], [None; 2]);
    assert_eq!([poll_once(&mut leader), poll_once(&mut waiter)], [Some(1); 2]);
    assert_eq!((fetch().or_load(|| 3), copies.load(SeqCst)), (1, 1));
}

#[test]
fn each_queued_job_has_only_its_own_claim() {
    let overwrites: [fn(&Numbers); 2] =
        [|it| _ = it.insert(1, 2), |it| _ = it.update(1, |_| Some(2))];
    for (overwrite, runs_the_first) in
        overwrites.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (clock, jobs) =
            (ManualClock::new(), Mutex::new(Vec::<Box<dyn FnOnce() + Send>>::new()));
        let cache: Numbers = builder(10).refresh_after(SECOND).clock(&clock).build().unwrap();
        let queue = |value| {
            clock.advance(SECOND);
            cache.fetch(1).spawner(|job| jobs.lock().unwrap().push(job)).or_load(move || value)
        };
        cache.insert(1, 1);
        assert_eq!(queue(10), 1);
        overwrite(&cache);
        assert_eq!(queue(20), 2);

        let first = jobs.lock().unwrap().remove(0);
        if runs_the_first {
            first()
        } else {
            drop(first)
        }
        assert_eq!(queue(30), 2);
        let [second] = jobs.into_inner().unwrap().try_into().ok().expect("no third job");
        second();
        assert_eq!(cache.get(&1), Some(20));
    }
}
