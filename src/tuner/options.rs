//! What the tuner is told of its cache: `Options` when it is built, and a `Reading` of the counters
//! at each review.

use crate::estimator::Fill;
use crate::policy::{Objective, Policy};

/// The cache's configuration, as far as the tuner needs it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub(crate) policy: Policy,
    /// Whether to predict under a fixed policy too.
    pub(crate) estimator: bool,
    pub(crate) objective: Objective,
    /// What storing an object costs, as a multiple of what missing it costs. Finite and at least 0.
    pub(crate) write_cost: f64,
    pub(crate) capacity: u64,
    /// Whether the cache is a member of a pool, which moves its capacity.
    pub(crate) pooled: bool,
    /// Whether entries have weights, from a weigher or from a memory budget.
    pub(crate) weighted: bool,
    /// Whether the weights come from a weigher. Without one, a memory budget gives all entries the
    /// same weight.
    pub(crate) has_weigher: bool,
    /// The bytes that a memory budget adds to each entry's weight.
    pub(crate) overhead: u64,
    /// The bytes that a memory budget allows the tuner at first. `None` with no budget.
    pub(crate) memory_allowance: Option<u64>,
    /// Whether the cache's options give entries deadlines.
    pub(crate) expires: bool,
    /// The time to idle, in nanoseconds.
    pub(crate) to_idle: Option<u64>,
    /// Whether expired entries stay until they are evicted, as an engine's do.
    pub(crate) keeps_expired: bool,
    pub(crate) seed: u64,
    /// Whether the user gave a seed, and so expects the same requests to give the same result.
    pub(crate) seeded: bool,
    /// Whether [`Reading::now`] comes from a `ManualClock`.
    pub(crate) manual_clock: bool,
}

/// The cache's counters, read at one time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Reading {
    /// The cache's clock, in nanoseconds.
    pub(crate) now: u64,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    /// The weight of the values that hits found. Meaningful only if the cache has weights.
    pub(crate) weight_hit: u64,
    /// The weight of the values that were offered for absent keys, stored or not. Meaningful only
    /// if the cache has weights.
    pub(crate) weight_missed: u64,
    pub(crate) len: u64,
    pub(crate) weight: u64,
    pub(crate) capacity: u64,
    /// The capacity as the user knows it. Under a memory budget it is that budget.
    pub(crate) declared_capacity: u64,
    /// The bytes that a memory budget allows the tuner.
    pub(crate) tuner_allowance: Option<u64>,
}

impl Reading {
    pub(crate) fn fill(&self) -> Fill {
        Fill { capacity: self.capacity, len: self.len, weight: self.weight }
    }

    pub(crate) fn requests_since(&self, earlier: &Self) -> u64 {
        self.hits.saturating_sub(earlier.hits) + self.misses.saturating_sub(earlier.misses)
    }

    /// The weight that was requested since `earlier`, whether it hit or missed.
    pub(crate) fn weight_since(&self, earlier: &Self) -> u64 {
        let hit = self.weight_hit.saturating_sub(earlier.weight_hit);
        hit.saturating_add(self.weight_missed.saturating_sub(earlier.weight_missed))
    }
}
