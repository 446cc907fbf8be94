//! Turns ranks into timers that fit a cell.
//!
//! Ranks span far more powers of two than a cell has bits. But those that compete for room are near
//! the mean rank of the newcomers, so timers are measured from that.

/// The timer of an entry of the base rank is 2 to this power, and none is longer than [`LONGEST`].
const TYPICAL: i32 = 19;
pub(super) const LONGEST: u64 = 1 << 29;
/// The base follows the mean once that is this many ranks away.
const DRIFT: f32 = 3.0;
/// The mean is over about this many newcomers. A change of base is unfair to older timers, so it
/// must not follow a passing phase.
const MEAN_OVER: u32 = 8192;

#[derive(Default)]
pub(super) struct Mean {
    rank: f32,
    count: u32,
}

impl Mean {
    /// Counts a newcomer. Returns the new base, if this one no longer serves.
    #[inline]
    pub(super) fn add(&mut self, rank: u8, base: i32) -> Option<i32> {
        self.count = MEAN_OVER.min(self.count + 1);
        self.rank += (f32::from(rank) - self.rank) / self.count as f32;
        ((self.rank - base as f32).abs() > DRIFT).then_some(self.rank as i32)
    }
}

#[inline]
pub(super) fn timer(rank: u8, base: i32) -> u64 {
    1 << (i32::from(rank) - base + TYPICAL).clamp(0, LONGEST.ilog2() as i32)
}

/// What is left of a timer, after the base has risen by this much.
pub(super) fn rescaled(left: u64, rise: i32) -> u64 {
    ((left as f64 * 0.5_f64.powi(rise)) as u64).min(LONGEST)
}
