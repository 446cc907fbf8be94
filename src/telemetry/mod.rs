//! Statistics, and their export through the `metrics` facade.

mod background;
mod catalog;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod export;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod http;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod ledger;
mod monitor;
#[cfg(feature = "opentelemetry")]
pub(crate) mod opentelemetry;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod registry;
mod series;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod server;
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
mod silent;
mod stats;

pub(crate) use crate::tuner::{Losses, Options, Reading};
#[cfg(all(feature = "metrics", not(checache_loom)))]
use export::Exporter;
pub(crate) use monitor::{Monitor, Monitored};
#[cfg(all(feature = "metrics", not(checache_loom)))]
pub(crate) use registry::Registration;
#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use registry::publish_metrics;
pub use series::Series;
pub(crate) use series::Share;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use server::{MetricsError, MetricsServer, serve_metrics};
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
use silent::Exporter;
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
pub(crate) use silent::Registration;
pub(crate) use stats::Counts;
pub use stats::{Cause, Stats};
