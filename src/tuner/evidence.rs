//! The model's misses, summed over time, and which setting they speak for.

use super::candidates::CANDIDATES;
use crate::estimator::{FOLLOWER, LANES, SCALES};
use crate::policy::{Search, Setting};

/// Decisions forget over this many turnovers.
const DECISION_TURNOVERS: f64 = 8.0;
/// When few requests miss, a turnover counts as done after this many requests per entry.
const LONGEST_TURNOVER: f64 = 32.0;
/// A candidate's record was made with contents that the cache does not have. Getting them costs
/// about this many misses for each entry.
const SWITCH: f64 = 0.03;
/// A wider window pushes proven keys out for good. It must win back this many misses for each.
const DISPLACEMENT: f64 = 0.25;
/// The weight left to the past when the traffic has changed.
const DOUBT: f64 = 0.25;

/// One period's misses by lane, and the requests that the sample was expected to get.
///
/// A hot key in or out of the sample changes the requests but hardly the misses, so ratios divide
/// by the expected number.
#[derive(Clone, Copy)]
pub(super) struct Misses {
    pub(super) by_lane: [f64; LANES],
    pub(super) requests: f64,
}

impl Misses {
    pub(super) const NONE: Self = Self { by_lane: [0.0; LANES], requests: 0.0 };

    /// Keeps this part of the sums, and adds `more`.
    pub(super) fn fade_in(&mut self, keep: f64, more: &Self) {
        self.by_lane.iter_mut().zip(more.by_lane).for_each(|(sum, new)| *sum = *sum * keep + new);
        self.requests = self.requests * keep + more.requests;
    }

    pub(super) fn miss_ratio(&self, lane: usize) -> f64 {
        self.by_lane[lane] / self.requests
    }

    pub(super) fn hit_ratio(&self, lane: usize) -> f64 {
        (1.0 - self.miss_ratio(lane)).clamp(0.0, 1.0)
    }

    /// How many turnovers of a sample of this many entries these are.
    pub(super) fn turnovers(&self, entries: f64) -> f64 {
        self.by_lane[FOLLOWER].max(self.requests / LONGEST_TURNOVER) / entries
    }

    /// The candidate with the fewest misses, and its lane.
    pub(super) fn best(&self, search: Search) -> (usize, Setting) {
        let allowed = candidates().filter(|(_, setting)| search.allows(setting));
        let best = allowed.min_by(|a, b| self.by_lane[a.0].total_cmp(&self.by_lane[b.0]));
        best.expect("every search allows LRU")
    }

    /// Adds a period of a sample of this many entries, and forgets as a decision should: by
    /// turnovers, which is how fast a cache can follow its traffic.
    pub(super) fn add_evidence(&mut self, period: &Self, entries: f64) {
        self.fade_in((-period.turnovers(entries) / DECISION_TURNOVERS).exp(), period);
    }

    /// Lets the past count for little, after traffic changed unobserved.
    pub(super) fn doubt(&mut self) {
        self.fade_in(DOUBT, &Self::NONE);
    }

    /// The candidate that gains most over `current`, if that is clear of the noise and pays for
    /// switching a sample of this many entries.
    pub(super) fn better(
        &self,
        search: Search,
        current: Setting,
        entries: f64,
    ) -> Option<(usize, Setting)> {
        let known = candidates().find(|&(_, setting)| setting == current);
        let misses = self.by_lane[known.map_or(FOLLOWER, |(lane, _)| lane)];
        let window = |setting: Setting| if setting.admits_all() { 1.0 } else { setting.window() };
        // A cache that seldom misses has little to lose.
        let at_stake = entries.min(misses / 2.0);
        let cost = |&(lane, setting): &(usize, Setting)| {
            let displaced = (window(setting) - window(current)).max(0.0);
            self.by_lane[lane] + (SWITCH + DISPLACEMENT * displaced) * at_stake
        };
        let allowed = candidates().filter(|(_, setting)| search.allows(setting));
        let best = allowed.min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        // Lanes see the same requests, so one standard error of a count is a wide margin.
        (misses - cost(&best) > misses.sqrt()).then_some(best)
    }
}

/// Each candidate, with its lane.
pub(super) fn candidates() -> impl Iterator<Item = (usize, Setting)> {
    (SCALES.len()..).zip(CANDIDATES.iter().copied())
}
