//! Admission and eviction for [Pingora](https://docs.rs/pingora-cache)'s HTTP cache, version 0.9.
//!
//! A [`Manager`] is the `AdmissionPolicy`, the `EvictionManager` and the `CacheablePredictor`. It
//! takes two calls in a `ProxyHttp`: [`Manager::enable`] in `request_cache_filter`, and
//! [`count_once`] in `cache_hit_filter`. [`rules`] has what HTTP asks of the other phases, and the
//! program `checache-proxy` is a whole proxy.
//!
//! ```
//! use std::sync::LazyLock;
//! use checache::{Engine, pingora::Manager};
//! use pingora_cache::{HttpCache, MemCache};
//!
//! static MANAGER: LazyLock<Manager> = LazyLock::new(|| Manager::new(Engine::new(512 << 20)));
//! static STORAGE: LazyLock<MemCache> = LazyLock::new(MemCache::new);
//!
//! let mut cache = HttpCache::new(); // `session.cache`
//! MANAGER.enable(&mut cache, &*STORAGE, None);
//! assert!(cache.enabled());
//! ```

pub mod rules;

mod key;
mod manager;
mod passes;
mod repeat;
mod state;
mod surplus;
mod variants;

pub use key::Key;
pub use manager::Manager;
pub use repeat::count_once;
