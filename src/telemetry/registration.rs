//! Keeps a cache in the registry of live caches for as long as the cache has a handle.

use std::sync::Arc;

use super::Monitored;

/// Takes the cache out of the registry when dropped. In a build with no exporter it is empty.
pub(crate) struct Registration {
    #[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
    _entry: super::registry::Entry,
}

impl Registration {
    #[allow(clippy::let_and_return, reason = "in a build without `metrics`")]
    pub(crate) fn new(_source: Arc<dyn Monitored + Send + Sync>) -> Self {
        let this = Self {
            #[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
            _entry: super::registry::Entry::new(_source),
        };
        #[cfg(all(feature = "metrics", not(checache_loom)))]
        if super::export::has_recorder() {
            super::publisher::keep_publishing();
        }
        this
    }
}
