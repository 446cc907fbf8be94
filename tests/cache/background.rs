//! The optional thread.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use checache::{Builder, Cause, ManualClock};

use crate::support::*;

fn with_thread<V>(clock: &ManualClock) -> Builder<u64, V> {
    builder(1000).background_thread(true).time_to_live(SECOND).clock(clock)
}

#[test]
fn it_takes_expired_entries_out_of_an_idle_cache() {
    watched(|| {
        let (clock, log) = (ManualClock::new(), Log::default());
        let cache = with_thread(&clock).on_evict(log.listener()).build().unwrap();
        (0..1000).for_each(|key| _ = cache.insert(key, 0));
        clock.advance(SECOND);
        until(|| log.len() == 1000);
        assert!(cache.is_empty() && log.take().iter().all(|event| event.2 == Cause::Expired));
    });
}

#[test]
fn it_tunes() {
    watched(|| {
        let cache: Numbers = builder(100).background_thread(true).build().unwrap();
        let mut random = fastrand::Rng::with_seed(5);
        while cache.advice().current().is_none() {
            (0..1000).for_each(|_| _ = cache.get_or_insert_with(random.u64(..300), || 0));
        }
        assert!(cache.stats().setting().window() > 0.0 || cache.stats().setting().k() == 1);
    });
}

#[test]
fn it_has_ended_and_the_values_are_gone_when_the_last_handle_is() {
    thread_local!(static HELD: Mutex<Option<Arc<()>>> = const { Mutex::new(None) });
    watched(|| {
        let (clock, value, (tell, told)) = (ManualClock::new(), Arc::new(()), mpsc::channel());
        // The listener leaves a value with its thread, which drops it as it ends.
        let listener = move |_, value, _| {
            HELD.with(|held| *held.lock().unwrap() = Some(value));
            tell.send(()).unwrap();
        };
        let cache = with_thread(&clock).on_evict(listener).build().unwrap();
        cache.insert(1, Arc::clone(&value));
        cache.insert_with_ttl(2, Arc::clone(&value), 9 * SECOND);
        clock.advance(SECOND);
        told.recv().unwrap();
        assert_eq!(Arc::strong_count(&value), 3);
        drop(cache);
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

#[test]
fn it_outlives_a_panic_in_the_listener() {
    watched(|| {
        let (clock, (tell, told)) = (ManualClock::new(), mpsc::channel());
        let listener = move |key, _: u64, _| {
            tell.send(key).unwrap();
            fail()
        };
        let cache = with_thread(&clock).on_evict(listener).build().unwrap();
        for key in 0..2 {
            cache.insert(key, 0);
            clock.advance(SECOND);
            assert_eq!(told.recv(), Ok(key));
        }
    });
}

#[test]
fn its_listener_may_drop_the_last_handle() {
    watched(|| {
        let (clock, (tell, told)) = (ManualClock::new(), mpsc::channel());
        let handle = Arc::new(Mutex::new(None::<Numbers>));
        let shared = Arc::clone(&handle);
        let listener = move |_, _, _| {
            drop(shared.lock().unwrap().take());
            tell.send(thread::current().name().map(String::from)).unwrap();
        };
        let cache = with_thread(&clock).on_evict(listener).build().unwrap();
        cache.insert(1, 0);
        *handle.lock().unwrap() = Some(cache);
        clock.advance(SECOND);
        // The channel closes when the thread has let go of the listener.
        assert_eq!(Vec::from_iter(told), [Some("checache".to_string())]);
    });
}
