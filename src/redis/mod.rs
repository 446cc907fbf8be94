//! A near cache: copies of a Valkey or Redis server's keys, which the server invalidates.
//!
//! ```no_run
//! use checache::{Cache, redis::NearCache};
//!
//! # async fn run() -> Result<(), checache::redis::Error> {
//! let near = NearCache::connect("redis://127.0.0.1", Cache::builder().capacity(10_000)).await?;
//! near.set("greeting", "hello").await?;
//! assert_eq!(near.get("greeting").await?.unwrap(), "hello"); // from the server
//! assert_eq!(near.get("greeting").await?.unwrap(), "hello"); // from memory
//! # Ok(())
//! # }
//! ```
//!
//! [`Options`] has what production needs: connections of your own, Sentinel, tracking by prefix, and loads
//! during an outage. [`Tiers`](crate::model::Tiers) predicts how to divide memory between
//! the two tiers.

mod address;
mod batch;
mod cached;
mod connect;
mod connector;
mod copies;
mod dial;
mod error;
mod handshake;
mod keeper;
mod key;
mod link;
mod loaders;
mod near;
mod options;
mod reader;
mod request;
mod sentinels;
mod session;
mod slots;
mod slow;

pub use cached::Cached;
pub use error::{Error, ErrorKind};
pub use key::Key;
pub use near::NearCache;
pub use options::Options;
