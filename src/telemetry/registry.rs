//! The live caches, for the exporters to find.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::Monitored;

pub(super) type Source = Arc<dyn Monitored + Send + Sync>;

/// What an exporter wants done when a cache's last handle is dropped.
type OnDrop = Box<dyn FnOnce(&Source) + Send>;

struct Record {
    source: Source,
    #[cfg(feature = "opentelemetry")]
    birth: Birth,
    on_drop: Vec<OnDrop>,
}

/// By [`id`].
static CACHES: Mutex<BTreeMap<usize, Record>> = Mutex::new(BTreeMap::new());

/// When a cache was built, as a place in the order of all builds. An older cache's is less.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Birth(usize);

impl Birth {
    pub(super) fn now() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Tells a cache from every other live one.
pub(super) fn id(source: &Source) -> usize {
    Arc::as_ptr(source).addr()
}

#[cfg(feature = "metrics")]
pub(super) fn caches() -> Vec<Source> {
    CACHES.lock().values().map(|record| Arc::clone(&record.source)).collect()
}

#[cfg(feature = "opentelemetry")]
pub(super) fn birth(source: &Source) -> Birth {
    CACHES.lock().get(&id(source)).map_or_else(Birth::now, |record| record.birth)
}

#[cfg(feature = "opentelemetry")]
pub(super) fn on_drop(source: &Source, action: impl FnOnce(&Source) + Send + 'static) {
    if let Some(record) = CACHES.lock().get_mut(&id(source)) {
        record.on_drop.push(Box::new(action));
    }
}

/// Keeps a cache in the registry.
pub(super) struct Entry(usize);

impl Entry {
    pub(super) fn new(source: Source) -> Self {
        let id = id(&source);
        let record = Record {
            source,
            #[cfg(feature = "opentelemetry")]
            birth: Birth::now(),
            on_drop: Vec::new(),
        };
        CACHES.lock().insert(id, record);
        Self(id)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Some(Record { source, on_drop, .. }) = CACHES.lock().remove(&self.0) else { return };
        // In a fork, a thread that was not copied may have been holding the cache's locks.
        if !source.monitor().background().is_lost() {
            on_drop.into_iter().for_each(|action| action(&source));
        }
    }
}
