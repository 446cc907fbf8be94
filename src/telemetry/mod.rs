//! Statistics, and their export through the `metrics` facade.

#[cfg(all(feature = "metrics", not(checache_loom)))]
mod export;
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
#[path = "silent.rs"]
mod export;
mod stats;

#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use export::publish_metrics;
pub(crate) use export::{Exporter, Registration};
pub(crate) use stats::Counts;
pub use stats::{Cause, Stats};

/// A cache that a scrape can ask to publish.
pub(crate) trait Source: Send + Sync {
    #[cfg_attr(not(all(feature = "metrics", not(checache_loom))), expect(dead_code))]
    fn publish(&self);
}
