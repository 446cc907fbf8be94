//! The Che approximation.

pub(crate) mod error;
mod gaps;
pub(crate) mod zipf;

pub use error::ModelError;
pub use gaps::Gaps;
#[cfg(feature = "cli")]
pub(crate) use gaps::Law;
