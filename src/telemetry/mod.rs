//! Statistics, and their export through the `metrics` facade and OpenTelemetry.
//!
//! Each cache has a `monitor`, which feeds its tuner. `reporting` reads the cache's `stats` from
//! the monitor, and `series` turns the statistics and the advice into the metrics that `catalog`
//! lists. They leave in two ways:
//!
//! - They are pushed to a `metrics` recorder by `export`, which keeps a `ledger` for each recorder.
//!   The thread in `publisher` does this for idle caches, and `server` and `http` serve a
//!   Prometheus recorder.
//! - They are pulled by the callbacks in `opentelemetry`.
//!
//! Both ways find the live caches in the `registry`, and merge caches of one name through `names`.

mod background;
#[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
mod birth;
mod catalog;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod export;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
mod http;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod ledger;
mod monitor;
#[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
mod names;
#[cfg(feature = "opentelemetry")]
pub(crate) mod opentelemetry;
#[cfg(all(feature = "metrics", not(checache_loom)))]
mod publisher;
mod registration;
#[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
mod registry;
mod reporting;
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
pub use publisher::publish_metrics;
pub(crate) use registration::Registration;
pub(crate) use series::PoolStanding;
pub use series::Series;
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use server::{MetricsError, MetricsServer, serve_metrics};
#[cfg(not(all(feature = "metrics", not(checache_loom))))]
use silent::Exporter;
pub use stats::{Cause, Stats};
pub(crate) use stats::{Counts, OwnBytes};
