//! How many entries the estimator's sample may stand for, given the memory that the tuner may take.
//!
//! The tuner's bytes are estimated as a fixed part plus a part for each sampled entry. If the tuner
//! outgrows its allowance all the same, the estimate is raised and the sample shrinks. *Ranked*
//! candidates are the simulated settings that go by weight or cost.

use crate::estimator::Task;

/// The sample size with memory to spare. Which keys happen to be sampled then moves a predicted hit
/// ratio by about half a percentage point.
const LARGEST: f64 = 6144.0;
/// The sample size with memory to spare and ranked candidates, which take more memory and time for
/// each entry.
const LARGEST_RANKED: f64 = 3072.0;
/// The bytes allowed to a tuner with both ranked candidates and deadlines. A sampled entry then
/// takes 2 kB, which is 40 times what the cache takes for an entry.
const DEAREST_ALLOWANCE: u64 = 1_550_000;
/// The length at which [`DEAREST_ALLOWANCE`] is lifted, since the cache then has enough entries to
/// spread the memory of a whole sample over.
const DEAREST_UNTIL: u64 = 200_000;
/// A sample of fewer entries is too noisy to tune by, so the tuner stays off.
const SMALLEST: f64 = 32.0;

/// The bytes that a part of the tuner takes: `fixed + per_entry * sample size`.
struct Price {
    fixed: f64,
    per_entry: f64,
}

/// The price of the candidates that run in LRU order, which every tuner has.
const LANES: Price = Price { fixed: 14_000.0, per_entry: 650.0 };
/// What the shards that simulate ranked candidates add to the price.
const RANKED: Price = Price { fixed: 16_000.0, per_entry: 750.0 };
/// What deadlines add to the price, with or without ranked candidates.
const DEADLINES: Price = Price { fixed: 2000.0, per_entry: 550.0 };

pub(super) struct Sizing {
    /// Whether the cache's options give entries deadlines.
    expires: bool,
    /// The factor on the [`Price`] for each entry, raised whenever the tuner outgrows its allowance
    /// on this traffic. At least 1.
    surcharge: f64,
    /// Whether the cache has reached [`DEAREST_UNTIL`] entries, and has not since fallen to half of
    /// that.
    is_long: bool,
}

impl Sizing {
    pub(super) fn new(expires: bool) -> Self {
        Self { expires, surcharge: 1.0, is_long: false }
    }

    /// Follows the number of entries in the cache.
    pub(super) fn note_length(&mut self, len: u64) {
        self.is_long = len >= if self.is_long { DEAREST_UNTIL / 2 } else { DEAREST_UNTIL };
    }

    /// The bytes that the tuner may take, if a memory budget allows it `budgeted`. `None` stands
    /// for no limit.
    pub(super) fn allowance(&self, task: &Task, budgeted: Option<u64>) -> Option<u64> {
        let is_dear = task.has_ranked_candidates() && self.expires && !self.is_long;
        budgeted.into_iter().chain(is_dear.then_some(DEAREST_ALLOWANCE)).min()
    }

    /// The largest sample that fits `allowance` bytes, or 0 if none does. Sizes are a factor of √2
    /// apart, so that a small change of the allowance seldom makes the estimator start over.
    pub(super) fn largest(&self, task: &Task, allowance: Option<u64>) -> f64 {
        let is_ranked = task.has_ranked_candidates();
        let largest = if is_ranked { LARGEST_RANKED } else { LARGEST };
        let Some(allowance) = allowance else { return largest };
        let prices = [(true, LANES), (is_ranked, RANKED), (self.expires, DEADLINES)];
        let sum = |of: fn(&Price) -> f64| {
            prices.iter().filter(|it| it.0).map(|it| of(&it.1)).sum::<f64>()
        };
        let entries =
            (allowance as f64 - sum(|it| it.fixed)) / sum(|it| it.per_entry) / self.surcharge;
        let size =
            largest / (2.0 * (largest / entries.max(1.0)).log2()).ceil().max(0.0).exp2().sqrt();
        if size.round() < SMALLEST { 0.0 } else { size.round() }
    }

    /// Notes that the tuner has outgrown its allowance, so that the next sample is smaller.
    pub(super) fn note_overrun(&mut self) {
        self.surcharge *= std::f64::consts::SQRT_2;
    }
}
