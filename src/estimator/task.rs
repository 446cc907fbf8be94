//! The description of a cache that an estimator is made from.
//!
//! A *setting* is a policy with its parameters, and a *candidate* is a setting that the estimator
//! simulates on a sample of the keys.

use crate::policy::{Objective, Setting};

/// In a pool, the capacity may change this many times further before the estimator is replaced. A
/// member's capacity never stops moving, and each new estimator leaves the member with no
/// prediction for more than a turnover.
const POOL_LEEWAY: f64 = 4.0;

/// What an estimator must simulate, and the cache's options that bear on it.
#[derive(Clone, Copy)]
pub(crate) struct Task {
    pub(crate) candidates: &'static [Setting],
    pub(crate) weighted: bool,
    pub(crate) objective: Objective,
    /// What storing a value costs, as a fraction of what missing it does.
    pub(crate) write_cost: f64,
    /// The cache's time to idle in nanoseconds, or `NEVER`.
    pub(crate) to_idle: u64,
    /// Whether an expired entry keeps its room and its place, and is reloaded where it stands.
    pub(crate) keeps_expired: bool,
    /// Whether a pool moves the capacity.
    pub(crate) pooled: bool,
    /// The most sampled entries that a simulated cache should hold. A longer cache has its sample
    /// thinned.
    pub(crate) sample_size: f64,
    /// The bytes that a memory budget has added to each weight. They take room, but are no part of
    /// what a miss fetches.
    pub(crate) overhead: u64,
    /// The most entries that the tables of rates and of hot keys are made for.
    pub(crate) most_entries: f64,
}

impl Task {
    /// The factor by which the range of capacities that one estimator serves is widened.
    pub(super) fn leeway(&self) -> f64 {
        if self.pooled { POOL_LEEWAY } else { 1.0 }
    }

    /// Sets the size of the sample. If memory `is_limited`, the side tables are made for at most
    /// half as many entries as the sample.
    pub(crate) fn resize_sample(&mut self, size: f64, is_limited: bool) {
        (self.sample_size, self.most_entries) =
            (size, if is_limited { size / 2.0 } else { f64::MAX });
    }

    pub(crate) fn has_ranked_candidates(&self) -> bool {
        self.candidates.iter().any(Setting::is_ranked)
    }

    /// Whether entries differ in weight or in cost.
    pub(crate) fn is_uneven(&self) -> bool {
        self.weighted || self.objective == Objective::LoadTime
    }

    /// Returns the setting as the shards run it: with no gamma, if all entries have the same weight
    /// and cost.
    pub(crate) fn effective(&self, setting: Setting) -> Setting {
        if self.is_uneven() { setting } else { setting.among_equals() }
    }
}
