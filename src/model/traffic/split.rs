//! A probability and its complement: how a time divides the gaps between a key's requests into the
//! shorter and the longer.

/// The probabilities that a gap is below and above some time. Both are kept, because either may
/// be too small to survive a subtraction from 1.
#[derive(Clone, Copy, Debug)]
pub(in crate::model) struct Split {
    pub below: f64,
    pub above: f64,
}

impl Split {
    /// The split at a time that every gap exceeds.
    pub const NONE: Self = Self { below: 0.0, above: 1.0 };
    /// The split at a time that no gap exceeds.
    pub const ALL: Self = Self { below: 1.0, above: 0.0 };

    /// The split of an exponential gap at `x` times its mean.
    pub fn exponential(x: f64) -> Self {
        if x < 0.5 {
            let below = -(-x).exp_m1();
            Self { below, above: 1.0 - below }
        } else {
            let above = (-x).exp();
            Self { below: 1.0 - above, above }
        }
    }

    /// The split with the given odds of being below.
    pub fn from_odds(odds: f64) -> Self {
        let odds = odds.min(1e300);
        Self { below: odds / (1.0 + odds), above: 1.0 / (1.0 + odds) }
    }

    /// The probability that a gap is above this time and below a `later` one.
    pub fn until(self, later: Self) -> f64 {
        if later.below < 0.5 { later.below - self.below } else { self.above - later.above }.max(0.0)
    }

    /// This split with probability `share`, and otherwise the other.
    pub fn mix(self, share: f64, other: Self) -> Self {
        Self {
            below: share * self.below + (1.0 - share) * other.below,
            above: share * self.above + (1.0 - share) * other.above,
        }
    }
}
