//! A concurrent cache that tunes itself to your traffic, and predicts its own hit ratio.
//!
//! It follows a sample of the keys, and works out what some 30 settings would have hit, much as a small
//! simulation would. It switches when one is clearly better, and shows its prediction beside the result. See [`Advice`]
//! for what a prediction assumes.
//!
//! ```
//! use checache::Cache;
//!
//! let cache: Cache<u64, String> = Cache::new(10_000);
//! assert_eq!(cache.get_or_insert_with(7, || "seven".to_string()), "seven");
//! assert_eq!(cache.get(&7).as_deref(), Some("seven"));
//! println!("{}", cache.advice());
//! ```
//!
//! | To | See |
//! |---|---|
//! | Add weights, expiry or a listener | [`Builder`] |
//! | Load each key once, from threads or tasks | [`Cache::get_or_insert_with`], [`Cache::get_or_insert_with_async`] |
//! | Load with a borrowed key, a shared error, a life or a refresh in the background | [`Cache::fetch`] |
//! | Invalidate a tenant or a prefix | [`Cache::remove_group`], [`Cache::retain_keys`] |
//! | Change a value or its life | [`Cache::compute`], [`Cache::set_ttl`] |
//! | Fill an entry by hand, or load many at once | [`Cache::entry`], [`Cache::get_or_insert_many`] |
//! | Share one capacity among many caches | [`Pool`] |
//! | Start warm | [`Cache::snapshot`] |
//! | Tune for bytes or load time | [`Objective`] |
//! | Fix the policy | [`Policy`], [`Setting`] |
//! | Learn what it achieved, and what it could | [`Stats`], [`Advice`] |
//! | Decide for a store of your own | [`Engine`] |
//! | Predict with no cache | [`Predictor`] from requests, [`model`] from a description |

#[cfg(feature = "http-cache")]
pub mod http;
pub mod model;
#[cfg(feature = "pingora")]
pub mod pingora;
#[cfg(all(feature = "redis", not(checache_loom)))]
pub mod redis;

mod cache;
mod engine;
mod error;
mod estimator;
mod load;
mod meter;
mod policy;
mod pool;
mod random;
mod shard;
mod store;
mod sync;
mod telemetry;
mod tuner;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod trace;

pub use cache::{
    Builder, Cache, Entry, EntryInfo, Fetch, Iter, RandomState, Snapshot, SpawningFetch,
    VacantEntry,
};
pub use engine::{Decision, Engine, EngineBuilder};
pub use equivalent::Equivalent;
pub use error::BuildError;
pub use load::Change;
pub use policy::{Objective, Order, Policy, PolicyError, Setting};
pub use pool::Pool;
pub use store::{Admission, ManualClock};
#[cfg(all(feature = "metrics", not(checache_loom)))]
pub use telemetry::publish_metrics;
pub use telemetry::{Cause, Series, Stats};
#[cfg(all(feature = "prometheus", not(checache_loom)))]
pub use telemetry::{MetricsError, MetricsServer, serve_metrics};
pub use tuner::{Advice, Prediction, Predictor, SteadyState, WhatIf};

/// Runs the examples of the manual, each page with the features that it needs. The pages that need
/// other crates are run from `interop/src/lib.rs`.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/cache.md")]
    struct Cache;
    #[doc = include_str!("../docs/policies.md")]
    struct Policies;
    #[doc = include_str!("../docs/pool.md")]
    struct Pool;
    #[doc = include_str!("../docs/migrating.md")]
    struct Migrating;
    #[doc = include_str!("../docs/model.md")]
    struct Model;
    #[cfg(feature = "pingora")]
    #[doc = include_str!("../docs/stores.md")]
    struct Stores;
    #[cfg(feature = "redis-tls")]
    #[doc = include_str!("../docs/redis.md")]
    #[doc = include_str!("../docs/redis-production.md")]
    struct Redis;
}
