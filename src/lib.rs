//! A concurrent cache that predicts its own hit ratio.

pub mod model;

mod policy;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod trace;

pub use policy::{Order, Policy, PolicyError, Setting};
