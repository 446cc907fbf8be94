//! A member's misses with any amount of room, from the estimator's misses at five capacities.
//!
//! Those capacities are a factor of two apart, and the range between two neighbours is a *stretch*.
//! A straight line over a stretch can be several points of hit ratio off. Most traffic follows a
//! power law over such a range, so a power law is fitted.
//!
//! That fit is too smooth if all keys come to fit within the stretch, where the real curve has a
//! knee. So the result is blended with a second curve that has such a knee.

use crate::estimator::SCALES;

/// The bounds on the ratio of the misses that one doubling of the room saves to those that the
/// doubling before it saved. Uniform requests have the upper ratio, and a very steep Zipf law the
/// lower.
const GROWTH: (f64, f64) = (0.25, 2.0);

/// Where `room` lies among [`SCALES`] times `capacity`, on a logarithmic axis: 0 at the first
/// scale, 1 at the second, and so on. The result is negative below the first.
pub(super) fn place(room: f64, capacity: f64) -> f64 {
    (room / capacity / SCALES[0]).log2()
}

/// A member's requests in one turnover of the pool, and how many of them would miss.
pub(super) struct MissCurve {
    pub(super) requests: f64,
    /// The capacity that the forecast was made at.
    pub(super) capacity: f64,
    /// The misses at each of [`SCALES`] times the capacity.
    pub(super) misses: [f64; SCALES.len()],
    /// The misses under plain LRU, at the capacity itself.
    pub(super) under_lru: f64,
}

impl MissCurve {
    /// The misses with this much room. Room beyond the last of [`SCALES`] is taken to save nothing.
    pub(super) fn at(&self, room: u64) -> f64 {
        if room == 0 {
            return self.requests;
        }
        let place = place(room as f64, self.capacity).min((SCALES.len() - 1) as f64);
        let stretch = (place as usize).min(SCALES.len() - 2);
        let part = place - stretch as f64;
        let (from, to) = (self.misses[stretch], self.misses[stretch + 1]);
        let smooth = self.smooth(stretch, part);
        // `fits` is the weight of the curve with a knee, from 0 to 1. The fewer misses are left at
        // the stretch's end, the likelier it is that all keys fit before that end.
        let fits = if part > 0.0 && from > to { (1.0 - to / from).powi(2) } else { 0.0 };
        let with_knee = self.extended(stretch, part).max(to);
        (smooth + fits * (with_knee.min(smooth) - smooth)).clamp(0.0, self.requests)
    }

    /// The misses at `part` of the way through a stretch, by the power law through the stretch's
    /// ends and one neighbouring point. `part` is 0 at the start and 1 at the end.
    fn smooth(&self, stretch: usize, part: f64) -> f64 {
        let saved = |stretch: usize| self.misses[stretch] - self.misses[stretch + 1];
        let later = stretch.max(1);
        let growth = (saved(later) / saved(later - 1)).clamp(GROWTH.0, GROWTH.1);
        let done = (growth.powf(part) - 1.0) / (growth - 1.0);
        self.misses[stretch] - saved(stretch) * if done.is_finite() { done } else { part }
    }

    /// The misses at `part` of the way through a stretch, if the hits go on growing by the same
    /// factor for each doubling as in the stretch before. In the first stretch they are taken to
    /// double.
    fn extended(&self, stretch: usize, part: f64) -> f64 {
        let hits = |at: usize| (self.requests - self.misses[at]).max(f64::MIN_POSITIVE);
        let growth = stretch.checked_sub(1).map_or(GROWTH.1, |before| hits(stretch) / hits(before));
        self.requests - hits(stretch) * growth.clamp(1.0, GROWTH.1).powf(part)
    }
}
