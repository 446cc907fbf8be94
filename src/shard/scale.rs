//! Turns ranks into timers that fit a slot's cell.
//!
//! Under a ranked setting, an entry's *rank* is the base-2 logarithm of its timer, in fixed point.
//! Timers span far more powers of two than a cell has bits. But the entries that compete for room
//! have ranks near the mean rank of the newcomers, so timers are measured from a *base* rank that
//! follows that mean.

use crate::policy::{RANK_POINT, Rank};

/// The base-2 logarithm of the timer of an entry whose rank is the base, in fixed point.
const TYPICAL: Rank = 19 << RANK_POINT;
/// The longest timer, in units of the shard's clock.
pub(super) const LONGEST: u64 = 1 << 29;
/// The base moves to the mean once they are this far apart, which is a factor of 8 in their timers.
const DRIFT: Rank = 3 << RANK_POINT;
/// The mean is over about this many sampled newcomers. A change of base is unfair to the timers
/// that are already running, so the base must not follow a passing phase.
const MEAN_OVER: i64 = 256;

/// The running mean of the newcomers' ranks.
#[derive(Default)]
pub(super) struct MeanRank {
    /// The mean times `count`.
    sum: i64,
    count: i64,
}

impl MeanRank {
    /// Adds a newcomer's rank. Returns the mean as the new base, if it is over [`DRIFT`] from
    /// `base`.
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

/// The timer for a rank, in units of the shard's clock:
/// `2^((rank - base + TYPICAL) / 2^RANK_POINT)`, kept from 1 to [`LONGEST`]. Between two powers of
/// two it is interpolated linearly.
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

/// Converts `left`, the rest of a timer, to a base that is higher by `rise`.
pub(super) fn rescaled(left: u64, rise: Rank) -> u64 {
    ((left as f64 * (-f64::from(rise) / f64::from(1 << RANK_POINT)).exp2()) as u64).min(LONGEST)
}
