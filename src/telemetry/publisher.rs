//! The thread that publishes every cache's metrics each second, so that idle caches are published
//! too.
//!
//! The `metrics` facade has no scrape callback, and most exporters offer none. So once a recorder
//! is seen, one thread is started for the whole process. It ends when it finds no recorder or no
//! cache.

use std::thread;

use parking_lot::Mutex;

use super::export::{INTERVAL, has_recorder};
use super::registry;

/// Whether the publishing thread runs. The thread holds this lock while it decides to end, so that
/// a new cache is either seen by it or starts another thread.
static HAS_THREAD: Mutex<bool> = Mutex::new(false);

/// Brings the metrics of every cache up to date.
///
/// Call it once after installing a recorder, if caches were built before that: from then on they
/// publish every second, idle or not. Call it before rendering a scrape to make the scrape exact.
pub fn publish_metrics() {
    registry::caches().iter().for_each(|source| source.monitor().publish_fully(&**source));
}

/// Starts the publishing thread unless it is running. If the system refuses a thread, callers still
/// publish as they use their caches.
pub(super) fn keep_publishing() {
    let mut has_thread = HAS_THREAD.lock();
    if !*has_thread {
        let thread = thread::Builder::new().name("checache-export".into());
        *has_thread = thread.spawn(publish_while_needed).is_ok();
    }
}

fn publish_while_needed() {
    loop {
        thread::sleep(INTERVAL);
        let mut has_thread = HAS_THREAD.lock();
        // The recorder that was seen may have been another thread's local one.
        if !has_recorder() || registry::caches().is_empty() {
            *has_thread = false;
            return;
        }
        drop(has_thread);
        publish_metrics();
    }
}
