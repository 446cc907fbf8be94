//! HTTP's rules for a shared cache: RFC 9111, with RFC 5861, 9211 and 9213.
//!
//! Each function belongs in one phase of a `ProxyHttp`, and keeps no state. `docs/http.md` lists
//! the choices made where HTTP leaves one.
//!
//! | Phase | Call |
//! |---|---|
//! | `request_cache_filter` | [`may_use_cache`], [`normalize`], [`may_wait`] |
//! | `cache_key_callback`, `cache_vary_filter` | [`key`], [`varies_by`], [`variance`] |
//! | `cache_hit_filter` | [`freshness_for`] |
//! | `cache_not_modified_filter` | [`not_modified`] |
//! | `should_serve_stale` | [`may_serve_stale`] |
//! | `proxy_upstream_filter` | [`may_forward`] |
//! | `upstream_request_filter` | [`ask_as_the_client_did`] |
//! | `upstream_response_filter` | [`receive`], [`freshened`], [`completed`], [`invalidated`] |
//! | `response_cache_filter` | [`cacheable`] or [`cacheable_with_default`] |
//! | `response_filter` | [`Outcome::mark`] |
//!
//! ```
//! use std::time::SystemTime;
//! use checache::pingora::rules;
//! use pingora_http::{RequestHeader, ResponseHeader};
//!
//! let request = RequestHeader::build("GET", b"/logo", None)?;
//! let mut response = ResponseHeader::build(200, None)?;
//! response.insert_header("Cache-Control", "no-store")?;
//! response.insert_header("CDN-Cache-Control", "max-age=600")?;
//! let stored = rules::cacheable(&request, &response, SystemTime::now()).unwrap_meta();
//! assert_eq!(stored.fresh_sec(), 600);
//! # Ok::<(), Box<pingora_error::Error>>(())
//! ```

mod directives;
mod fields;
mod keys;
mod lifetime;
mod outcome;
mod privacy;
mod reuse;
mod spelling;
mod storing;
mod updates;

pub use keys::{invalidated, key, variance, varies_by};
pub use outcome::Outcome;
pub use reuse::{
    freshness_for, may_forward, may_serve_stale, may_use_cache, may_wait, not_modified,
};
pub use spelling::normalize;
pub use storing::{cacheable, cacheable_with_default};
pub use updates::{ask_as_the_client_did, completed, freshened, receive};
