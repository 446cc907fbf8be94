//! The laws that the time between two requests for a key may follow.

use super::error::{ModelError, require};

/// The law of the time between two requests for one key, scaled to each key's own rate.
///
/// ```
/// use checache::model::Gaps;
///
/// assert_eq!(Gaps::default(), Gaps::independent());
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gaps(pub(crate) Law);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Law {
    #[default]
    Independent,
    Hyper(f64),
    Pareto(f64),
}

impl Gaps {
    /// Exponential gaps: every request picks its key independently of the others (the IRM).
    ///
    /// ```
    /// # use checache::model::Gaps;
    /// assert_eq!(Gaps::hyper(1.0), Ok(Gaps::independent()));
    /// ```
    pub const fn independent() -> Self {
        Self(Law::Independent)
    }

    /// Bursts: on average `z` gaps `z` times shorter than the mean for each one `z` times
    /// longer, all exponential. `z` is from 1 to 10,000.
    ///
    /// ```
    /// # use checache::model::Gaps;
    /// assert!(Gaps::hyper(10.0).is_ok());
    /// assert!(Gaps::hyper(0.5).is_err());
    /// ```
    pub fn hyper(z: f64) -> Result<Self, ModelError> {
        require((1.0..=1e4).contains(&z), "the hyper factor z", "from 1 to 10000", z)?;
        Ok(Self(if z == 1.0 { Law::Independent } else { Law::Hyper(z) }))
    }

    /// A heavy tail: a gap exceeds `x` times its mean with probability
    /// `(1 + x / (gamma - 1))^-gamma`, the Pareto law that starts at zero (Lomax).
    /// `gamma` is above 1, or the mean would be infinite, and at most 1,000.
    ///
    /// ```
    /// # use checache::model::Gaps;
    /// assert!(Gaps::pareto(2.0).is_ok());
    /// assert!(Gaps::pareto(1.0).is_err());
    /// ```
    pub fn pareto(gamma: f64) -> Result<Self, ModelError> {
        let accepted = "above 1 (or the mean gap is infinite) and at most 1000";
        require(gamma > 1.0 && gamma <= 1e3, "the Pareto exponent gamma", accepted, gamma)?;
        Ok(Self(Law::Pareto(gamma)))
    }
}
