//! Keys that are alike.

use std::sync::Arc;

use super::histogram::Histogram;
use super::key::Shape;
use crate::model::error::{ModelError, require};

/// Some keys with one request rate, one size and one law of gaps.
///
/// ```
/// use checache::model::{Class, Policy, Traffic, predict};
///
/// // Pages come back after about 2,000 requests. Downloads are large and never come back.
/// let pages = Class::new(1_000, 1.0 / 2_000.0)?.with_measured_gaps([(2_000.0, 1.0)])?;
/// let downloads = Class::new(1_000_000, 1.0 / 2_000_000.0)?
///     .with_size(9.0)?
///     .with_measured_gaps([(f64::INFINITY, 1.0)])?;
/// let traffic = Traffic::from_classes([pages, downloads])?;
///
/// assert_eq!(predict(&traffic, "lru".parse()?, 5_000)?.hit_ratio(), 0.0);
/// assert_eq!(predict(&traffic, Policy::lfu(), 5_000)?.hit_ratio(), 0.5);
/// # Ok::<(), checache::model::ModelError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Class {
    pub(super) keys: u64,
    pub(super) rate: f64,
    pub(super) size: f64,
    pub(super) measured: Option<Shape>,
}

impl Class {
    /// `keys` keys of size 1, each requested `rate` times per unit of time. Any unit will do, if
    /// all classes share it.
    pub fn new(keys: u64, rate: f64) -> Result<Self, ModelError> {
        require(rate >= 0.0 && rate.is_finite(), "a request rate", "finite and at least 0", rate)?;
        Ok(Self { keys, rate, size: 1.0, measured: None })
    }

    /// Gives each key this size, from 1 to 2^64, in the unit of the capacity.
    pub fn with_size(self, size: f64) -> Result<Self, ModelError> {
        require((1.0..=u64::MAX as f64).contains(&size), "a size", "from 1 to 2^64", size)?;
        Ok(Self { size, ..self })
    }

    /// Gives the keys a histogram of gaps: pairs of a gap, in the rate's unit of time, and how
    /// often it was seen. A request with none before it has an infinite gap.
    ///
    /// The gaps are put in bins, four to an octave.
    pub fn with_measured_gaps(
        self,
        gaps: impl IntoIterator<Item = (f64, f64)>,
    ) -> Result<Self, ModelError> {
        let histogram = Histogram::new(self.rate, gaps)?;
        Ok(Self { measured: Some(Shape::Measured(Arc::new(histogram))), ..self })
    }
}
