//! A cache's place in the registry, for as long as it has a handle.

use std::sync::Arc;

use super::Monitored;

/// In a build with no exporter it holds nothing.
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
        if super::publisher::has_recorder() {
            super::publisher::keep_publishing();
        }
        this
    }
}
