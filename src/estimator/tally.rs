//! What each lane has missed, scaled up from the sample to the whole traffic.

use super::lanes::{self, LANES, Lanes};
use super::layout;

/// The words of lanes: that of the timers, and one more for ranked candidates.
const WORDS: usize = 2;

/// What is summed for each lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    /// Requests that missed.
    Misses,
    /// What the tuner wants least of: misses in the objective's unit, and the cost of writes.
    Loss,
    WeightMissed,
    WeightWritten,
}

#[derive(Clone)]
pub(crate) struct Tally {
    /// By measure and word. With neither weights nor costs there is only the first word of misses.
    sums: Box<[[f32; LANES]]>,
    /// The sampled requests.
    pub(crate) observed: f64,
    /// The requests that those stand for, which a hot key in or out of the sample throws off.
    pub(crate) estimated: f64,
    /// The sum of the squares of the terms of the current setting's loss: its variance.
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

    /// A measure that is not kept reads as the misses.
    pub(crate) fn get(&self, measure: Measure, lane: usize) -> f64 {
        let sum = self.sums.get(measure as usize * WORDS + lane / LANES).unwrap_or(&self.sums[0])
            [lane % LANES];
        f64::from(sum) * layout::scale(lane) / layout::size(lane)
    }

    pub(super) fn add(&mut self, measure: Measure, lanes: u64, amount: f64) {
        let words = self.sums[measure as usize * WORDS..].iter_mut();
        for (sums, lanes) in words.zip([lanes, lanes >> LANES]) {
            lanes::select(lanes as Lanes, (amount as f32).to_bits(), |first, bits| {
                (0..4).for_each(|at| sums[first + at] += f32::from_bits(bits[at]));
            });
        }
    }

    /// Keeps this part of every sum.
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

    /// Gives one lane the record of another.
    pub(crate) fn copy_lane(&mut self, from: usize, to: usize) {
        self.sums.as_flattened_mut().chunks_mut(WORDS * LANES).for_each(|it| it[to] = it[from]);
    }
}
