//! The process's list of live caches, in which the exporters find them.
//!
//! A cache is listed for as long as its `Entry` lives. An exporter can leave an action to run when
//! the entry is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Monitored;
#[cfg(feature = "opentelemetry")]
use super::birth::Birth;

/// A cache as the exporters see it: its monitor and its counters, but no keys or values.
pub(super) type Source = Arc<dyn Monitored + Send + Sync>;

/// What an exporter wants done when a cache's last handle is dropped.
type OnDrop = Box<dyn FnOnce(&Source) + Send>;

struct Record {
    source: Source,
    #[cfg(feature = "opentelemetry")]
    birth: Birth,
    on_drop: Vec<OnDrop>,
}

/// The live caches, by [`id`].
static CACHES: Mutex<BTreeMap<usize, Record>> = Mutex::new(BTreeMap::new());

/// The cache's address, which tells it from every other live cache.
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

/// Runs `action` when the cache's last handle is dropped. Does nothing if the cache is not listed.
#[cfg(feature = "opentelemetry")]
pub(super) fn on_drop(source: &Source, action: impl FnOnce(&Source) + Send + 'static) {
    if let Some(record) = CACHES.lock().get_mut(&id(source)) {
        record.on_drop.push(Box::new(action));
    }
}

/// Keeps the cache with this [`id`] in the registry until it is dropped.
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
