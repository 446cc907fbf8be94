//! Zipf's law of popularity.

use super::error::{ModelError, require};

/// Accepts exponents for which the least popular of 2^64 keys still has a representable rate.
pub(crate) fn check(exponent: f64, catalogue: u64) -> Result<(), ModelError> {
    require((0.0..=10.0).contains(&exponent), "the Zipf exponent", "from 0 to 10", exponent)?;
    require(catalogue > 0, "the catalogue", "at least 1 key", catalogue)
}
