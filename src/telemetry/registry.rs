//! The live caches, and what publishes those that no caller does.
//!
//! The facade has no scrape callback, and most exporters offer none. So once a recorder is seen,
//! one thread for the process publishes every cache. With no recorder there is no thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::Monitored;

type Source = Arc<dyn Monitored + Send + Sync>;

/// How often a cache publishes unasked.
pub(super) const INTERVAL: Duration = Duration::from_secs(1);

struct Registry {
    /// By address.
    sources: BTreeMap<usize, Source>,
    has_thread: bool,
}

static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { sources: BTreeMap::new(), has_thread: false });

/// Brings the metrics of every cache up to date.
///
/// Call it once after installing a recorder, if caches were built before that: from then on they
/// publish every second, idle or not. Call it before rendering a scrape to make the scrape exact.
pub fn publish_metrics() {
    let sources: Vec<_> = REGISTRY.lock().sources.values().cloned().collect();
    sources.iter().for_each(|source| source.monitor().publish_fully(&**source));
}

/// Whether this thread's metrics go anywhere.
///
/// The facade does not say. Its stand-in for no recorder is a static of no size. An installed
/// recorder is boxed, so it has a size or else the address of an empty box, its alignment.
pub(super) fn has_recorder() -> bool {
    metrics::with_recorder(|recorder| {
        size_of_val(recorder) > 0 || std::ptr::from_ref(recorder).addr() == align_of_val(recorder)
    })
}

/// Starts the thread unless it runs. If the system refuses, callers still publish as they go.
pub(super) fn keep_publishing() {
    let mut registry = REGISTRY.lock();
    if !registry.has_thread {
        let thread = thread::Builder::new().name("checache-export".into());
        registry.has_thread = thread.spawn(publish_while_needed).is_ok();
    }
}

fn publish_while_needed() {
    loop {
        thread::sleep(INTERVAL);
        let mut registry = REGISTRY.lock();
        // The recorder that was seen may have been another thread's local one.
        if registry.sources.is_empty() || !has_recorder() {
            registry.has_thread = false;
            return;
        }
        drop(registry);
        publish_metrics();
    }
}

/// Keeps a cache within reach of [`publish_metrics`].
pub(crate) struct Registration(usize);

impl Registration {
    pub(crate) fn new(source: Source) -> Self {
        let address = Arc::as_ptr(&source).addr();
        REGISTRY.lock().sources.insert(address, source);
        if has_recorder() {
            keep_publishing();
        }
        Self(address)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let source = REGISTRY.lock().sources.remove(&self.0);
        drop(source);
    }
}
