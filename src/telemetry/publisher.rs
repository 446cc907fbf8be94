//! The thread that publishes every cache's metrics each second, so that idle caches are published
//! too.
//!
//! The `metrics` facade has no scrape callback, and most exporters offer none. So once a recorder
//! is seen, one thread is started for the whole process. It ends when it finds no recorder or no
//! cache.

use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::registry;

/// How often a cache's metrics are published with no call to [`publish_metrics`].
pub(super) const INTERVAL: Duration = Duration::from_secs(1);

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

/// Whether this thread's metrics go anywhere.
///
/// The facade does not say, so this looks at the recorder's size and address. The facade's stand-in
/// for no recorder is a static of size 0. An installed recorder is boxed, so either it has a size,
/// or it has the address of a boxed value of size 0, which equals its alignment.
pub(super) fn has_recorder() -> bool {
    metrics::with_recorder(|recorder| {
        size_of_val(recorder) > 0 || std::ptr::from_ref(recorder).addr() == align_of_val(recorder)
    })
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
