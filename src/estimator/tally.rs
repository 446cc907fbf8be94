//! What each simulated cache, or *lane*, has missed, scaled up from the sample to the whole
//! traffic.
//!
//! The estimator fills one tally in each period. The tuner adds those up in tallies of its own,
//! which it fades so that old traffic counts less.

use std::array::from_fn;

use super::lanes::{self, LANES, Lanes};
use super::layout;

/// The words of 32 lanes: one for the lanes of the timers, and one more for ranked candidates.
const WORDS: usize = 2;

/// Fewer sampled requests than this are too noisy to say anything.
pub(crate) const FEWEST_REQUESTS: f64 = 500.0;

/// What is summed for each lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    /// Requests that missed.
    Misses,
    /// What the tuner minimizes: the misses in the objective's unit, plus the cost of writes.
    Loss,
    /// The weight of the values that were missed, without a memory budget's overhead.
    WeightMissed,
    /// The weight of the values that were stored after a miss, likewise without the overhead.
    WeightWritten,
}

#[derive(Clone)]
pub(crate) struct Tally {
    /// The sums, at index `measure * WORDS + word`. With neither weights nor costs there is only
    /// the first word of misses.
    sums: Box<[[f32; LANES]]>,
    /// The number of sampled requests.
    pub(crate) observed: f64,
    /// The number of requests that the sampled ones stand for. It strays from the true number when
    /// a hot key happens to be in or out of the sample.
    pub(crate) estimated: f64,
    /// The variance of the current setting's loss: the sum of the squares of its terms.
    pub(crate) variance: f64,
}

impl Tally {
    pub(crate) fn new(every_measure: bool) -> Self {
        let sums = vec![[0.0; LANES]; if every_measure { 4 * WORDS } else { 1 }].into();
        Self { sums, observed: 0.0, estimated: 0.0, variance: 0.0 }
    }

    pub(crate) fn heap(&self) -> usize {
        size_of_val(&*self.sums)
    }

    /// Returns a lane's sum, doubled for the lane that sees only half the keys. A measure that is
    /// not kept reads as the misses.
    pub(crate) fn get(&self, measure: Measure, lane: usize) -> f64 {
        let sum = self.sums.get(measure as usize * WORDS + lane / LANES).unwrap_or(&self.sums[0])
            [lane % LANES];
        f64::from(sum) * layout::scale(lane) / layout::size(lane)
    }

    /// Adds `amount` to the sum of each of these lanes.
    pub(super) fn add(&mut self, measure: Measure, lanes: u64, amount: f64) {
        let words = self.sums[measure as usize * WORDS..].iter_mut();
        for (sums, lanes) in words.zip([lanes, lanes >> LANES]) {
            lanes::select(lanes as Lanes, (amount as f32).to_bits(), |first, bits| {
                let sums = lanes::group(sums, first);
                *sums = from_fn(|at| sums[at] + f32::from_bits(bits[at]));
            });
        }
    }

    /// Multiplies every sum by `keep`, and so the variance by its square.
    pub(crate) fn fade(&mut self, keep: f64) {
        self.sums.as_flattened_mut().iter_mut().for_each(|sum| *sum *= keep as f32);
        self.observed *= keep;
        self.estimated *= keep;
        self.variance *= keep * keep;
    }

    pub(crate) fn absorb(&mut self, more: &Self) {
        let pairs = self.sums.as_flattened_mut().iter_mut().zip(more.sums.as_flattened());
        pairs.for_each(|(sum, more)| *sum += more);
        self.observed += more.observed;
        self.estimated += more.estimated;
        self.variance += more.variance;
    }

    /// Overwrites the sums of lane `to` with those of lane `from`.
    pub(crate) fn copy_lane(&mut self, from: usize, to: usize) {
        self.sums.as_flattened_mut().chunks_mut(WORDS * LANES).for_each(|it| it[to] = it[from]);
    }
}
