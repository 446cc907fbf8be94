//! A cache with a background thread, in a child process that has no such thread.
#![allow(unsafe_code)]

use std::panic::catch_unwind;
use std::time::Duration;

use checache::Cache;

use crate::Heap;

unsafe extern "C" {
    fn fork() -> i32;
    fn waitpid(child: i32, status: &mut i32, options: i32) -> i32;
    safe fn alarm(seconds: u32) -> u32;
    safe fn _exit(status: i32) -> !;
}

#[test]
fn in_a_fork_the_callers_tune_and_the_cache_can_be_dropped() {
    let _alone = Heap::take();
    let cache: Cache<u64, u64> =
        Cache::builder().capacity(100).background_thread(true).build().unwrap();
    // The thread works for a moment every 100 ms, and the fork should fall between two of those.
    std::thread::sleep(Duration::from_millis(30));
    // SAFETY: the other tests wait for their turn and hold no lock, and the child never returns.
    let child = unsafe { fork() };
    if child == 0 {
        alarm(60);
        let ended = catch_unwind(|| {
            (0..130).cycle().take(200_000).for_each(|key| _ = cache.get_or_insert_with(key, || 0));
            assert!(cache.advice().current().is_some());
            drop(cache);
        });
        _exit(ended.is_err().into());
    }
    let mut status = -1;
    // SAFETY: it waits for this test's own child.
    assert_eq!((unsafe { waitpid(child, &mut status, 0) }, status), (child, 0));
}
