//! A member's misses with any room, from the model's misses at five capacities.
//!
//! Those capacities are a factor of two apart, and a straight line between two of them can be several
//! points off. Most traffic follows a power law over such a stretch, so that is what is fitted.

use crate::estimator::SCALES;

/// The least and the most that one doubling of the room is taken to save, over what the doubling before it
/// saved. The most is that of uniform requests, and the least that of a very steep Zipf law.
const GROWTH: (f64, f64) = (0.25, 2.0);

/// Where a room lies among [`SCALES`] times a capacity: 0 at the first, 1 at the second, and so on.
pub(super) fn place(room: f64, capacity: f64) -> f64 {
    (room / capacity / SCALES[0]).log2()
}

/// A member's requests in a turnover, and how many of them would miss.
pub(super) struct MissCurve {
    pub(super) requests: f64,
    /// The capacity that the forecast was made at.
    pub(super) capacity: f64,
    /// At each of [`SCALES`] times the capacity.
    pub(super) misses: [f64; SCALES.len()],
    pub(super) under_lru: f64,
}

impl MissCurve {
    /// The misses with this much room. Room beyond the last of [`SCALES`] is not credited with any hit.
    pub(super) fn at(&self, room: u64) -> f64 {
        if room == 0 {
            return self.requests;
        }
        let place = place(room as f64, self.capacity).min((SCALES.len() - 1) as f64);
        let stretch = (place as usize).min(SCALES.len() - 2);
        let part = place - stretch as f64;
        let (from, to) = (self.misses[stretch], self.misses[stretch + 1]);
        let smooth = self.smooth(stretch, part);
        // The fewer misses are left at the stretch's end, the likelier that all keys fit before that.
        let fits = if part > 0.0 && from > to { (1.0 - to / from).powi(2) } else { 0.0 };
        let with_knee = self.extended(stretch, part).max(to);
        (smooth + fits * (with_knee.min(smooth) - smooth)).clamp(0.0, self.requests)
    }

    /// The misses at a part of a stretch, by the power law through its ends and one neighbour.
    fn smooth(&self, stretch: usize, part: f64) -> f64 {
        let saved = |stretch: usize| self.misses[stretch] - self.misses[stretch + 1];
        let later = stretch.max(1);
        let growth = (saved(later) / saved(later - 1)).clamp(GROWTH.0, GROWTH.1);
        let done = (growth.powf(part) - 1.0) / (growth - 1.0);
        self.misses[stretch] - saved(stretch) * if done.is_finite() { done } else { part }
    }

    /// The misses at a part of a stretch, if the hits go on rising as they did in the stretch before.
    fn extended(&self, stretch: usize, part: f64) -> f64 {
        let hits = |at: usize| (self.requests - self.misses[at]).max(f64::MIN_POSITIVE);
        let growth = stretch.checked_sub(1).map_or(GROWTH.1, |before| hits(stretch) / hits(before));
        self.requests - hits(stretch) * growth.clamp(1.0, GROWTH.1).powf(part)
    }
}
