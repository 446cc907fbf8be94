//! The live caches, for the exporters to find.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Monitored;

pub(super) type Source = Arc<dyn Monitored + Send + Sync>;

/// What an exporter wants done when a cache's last handle is dropped.
type OnDrop = Box<dyn FnOnce(&Source) + Send>;

/// By [`id`].
static CACHES: Mutex<BTreeMap<usize, (Source, Vec<OnDrop>)>> = Mutex::new(BTreeMap::new());

/// Tells a cache from every other live one.
pub(super) fn id(source: &Source) -> usize {
    Arc::as_ptr(source).addr()
}

#[cfg(feature = "metrics")]
pub(super) fn caches() -> Vec<Source> {
    CACHES.lock().values().map(|(source, _)| Arc::clone(source)).collect()
}

#[cfg(feature = "opentelemetry")]
pub(super) fn on_drop(source: &Source, action: impl FnOnce(&Source) + Send + 'static) {
    if let Some((_, actions)) = CACHES.lock().get_mut(&id(source)) {
        actions.push(Box::new(action));
    }
}

/// Keeps a cache in the registry.
pub(super) struct Entry(usize);

impl Entry {
    pub(super) fn new(source: Source) -> Self {
        let id = id(&source);
        CACHES.lock().insert(id, (source, Vec::new()));
        Self(id)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Some((source, actions)) = CACHES.lock().remove(&self.0) else { return };
        // In a fork, a thread that was not copied may have been holding the cache's locks.
        if !source.monitor().background().is_lost() {
            actions.into_iter().for_each(|action| action(&source));
        }
    }
}
