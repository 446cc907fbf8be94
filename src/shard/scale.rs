//! Turns ranks into timers that fit a cell.
//!
//! Ranks span far more powers of two than a cell has bits. But those that compete for room are near
//! the mean rank of the newcomers, so timers are measured from a *base* rank that follows that mean.

use crate::policy::{RANK_POINT, Rank};

/// The timer of an entry of the base rank is 2 to this power, and none is longer than [`LONGEST`].
const TYPICAL: Rank = 19 << RANK_POINT;
pub(super) const LONGEST: u64 = 1 << 29;
/// The base follows the mean once their timers differ by a factor of 8.
const DRIFT: Rank = 3 << RANK_POINT;
/// The mean is over about this many sampled newcomers. A change of base is unfair to older timers, so it
/// must not follow a passing phase.
const MEAN_OVER: i64 = 256;

/// The running mean of the newcomers' ranks.
#[derive(Default)]
pub(super) struct Mean {
    /// The mean times `count`.
    sum: i64,
    count: i64,
}

impl Mean {
    /// Counts a newcomer. Returns the new base, if this one no longer serves.
    #[inline]
    pub(super) fn add(&mut self, rank: Rank, base: Rank) -> Option<Rank> {
        (self.sum, self.count) = (self.sum + i64::from(rank), self.count + 1);
        if self.count == 2 * MEAN_OVER {
            (self.sum, self.count) = (self.sum / 2, MEAN_OVER);
        }
        let has_drifted =
            (self.sum - i64::from(base) * self.count).abs() > i64::from(DRIFT) * self.count;
        has_drifted.then(|| (self.sum / self.count) as Rank)
    }
}

/// 2 to the power of a rank above the base. Between two powers of two it rises in a straight line.
#[inline]
pub(super) fn timer(rank: Rank, base: Rank) -> u64 {
    const ONE: u32 = 1 << RANK_POINT;
    const MOST: u32 = LONGEST.ilog2() << RANK_POINT;
    #[cold]
    fn extreme(exponent: u32) -> u64 {
        if (exponent as i32) < 0 { 1 } else { LONGEST }
    }
    match (rank - base + TYPICAL) as u32 {
        exponent @ ..=MOST => (u64::from(ONE + exponent % ONE) << (exponent / ONE)) >> RANK_POINT,
        exponent => extreme(exponent),
    }
}

/// What is left of a timer, after the base has risen by this much.
pub(super) fn rescaled(left: u64, rise: Rank) -> u64 {
    ((left as f64 * (-f64::from(rise) / f64::from(1 << RANK_POINT)).exp2()) as u64).min(LONGEST)
}
