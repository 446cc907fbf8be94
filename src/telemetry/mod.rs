//! Statistics, and their export through the `metrics` facade.

#[cfg(all(feature = "metrics", not(checache_loom)))]
mod catalog;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod export;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod http;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod registry;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod series;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod server;
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
mod silent;
mod stats;

#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use registry::publish_metrics;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use server::{MetricsError, MetricsServer, serve_metrics};
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
pub(crate) use silent::{Exporter, Registration};
pub(crate) use stats::Counts;
pub use stats::{Cause, Stats};
#[cfg(all(feature = "metrics", not(checache_loom)))]
pub(crate) use {export::Exporter, registry::Registration};

/// A cache that a scrape can ask to publish.
pub(crate) trait Source: Send + Sync {
    #[cfg_attr(not(all(feature = "metrics", not(checache_loom))), expect(dead_code))]
    fn publish(&self);
}
