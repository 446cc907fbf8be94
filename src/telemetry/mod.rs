//! Statistics, and their export through the `metrics` facade.

#[cfg(all(feature = "metrics", not(checache_loom)))]
mod export;
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
#[path = "silent.rs"]
mod export;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod http;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod server;
mod stats;

#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use export::publish_metrics;
pub(crate) use export::{Exporter, Registration};
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use server::{MetricsError, MetricsServer, serve_metrics};
pub(crate) use stats::Counts;
pub use stats::{Cause, Stats};

/// A cache that a scrape can ask to publish.
pub(crate) trait Source: Send + Sync {
    #[cfg_attr(not(all(feature = "metrics", not(checache_loom))), expect(dead_code))]
    fn publish(&self);
}
