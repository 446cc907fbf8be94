//! A concurrent cache that predicts its own hit ratio.

pub mod model;
#[cfg(feature = "pingora")]
pub mod pingora;

mod cache;
mod estimator;
mod policy;
mod shard;
mod sync;
mod telemetry;
mod tuner;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod trace;

pub use cache::{Admission, BuildError, Builder, Cache, Iter, ManualClock, RandomState};
pub use cache::{Decision, Engine, EngineBuilder};
pub use policy::{Order, Policy, PolicyError, Setting};
#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use telemetry::publish_metrics;
pub use telemetry::{Cause, Stats};
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use telemetry::{MetricsError, MetricsServer, serve_metrics};
pub use tuner::{Advice, Prediction, Predictor};
