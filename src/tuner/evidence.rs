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
/// Pointers take memory and time. A meta-cache as long as the cache must save this part of the
/// misses. Those after the second mostly share its keys, and are free.
const POINTERS: f64 = 0.001;
/// The weight left to the past when the traffic has changed.
const DOUBT: f64 = 0.25;
/// The model is wrong, and not merely unlucky in its sample, if a hit ratio is off by this much.
const REFUTED: f64 = 0.08;
/// The first candidate's lane.
const LRU: usize = SCALES.len();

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

    /// The candidate that gains most over `current`, if that is clear of the noise and pays for
    /// switching a sample of this many entries.
    pub(super) fn better(
        &self,
        search: Search,
        current: Setting,
        entries: f64,
    ) -> Option<(usize, Setting)> {
        let misses = self.by_lane[lane_of(current).unwrap_or(FOLLOWER)];
        let window = |setting: Setting| if setting.admits_all() { 1.0 } else { setting.window() };
        let with_pointers = |misses: f64, setting: Setting| {
            misses * (1.0 + POINTERS * setting.history() * f64::from(setting.k().min(3) - 1))
        };
        // A cache that seldom misses has little to lose.
        let at_stake = entries.min(misses / 2.0);
        let cost = |&(lane, setting): &(usize, Setting)| {
            let displaced = (window(setting) - window(current)).max(0.0);
            with_pointers(self.by_lane[lane], setting)
                + (SWITCH + DISPLACEMENT * displaced) * at_stake
        };
        let allowed = candidates().filter(|(_, setting)| search.allows(setting));
        let best = allowed.min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        // Lanes see the same requests, so one standard error of a count is a wide margin.
        (with_pointers(misses, current) - cost(&best) > misses.sqrt()).then_some(best)
    }
}

/// Each candidate, with its lane.
pub(super) fn candidates() -> impl Iterator<Item = (usize, Setting)> {
    (SCALES.len()..).zip(CANDIDATES.iter().copied())
}

/// A setting's lane, if it is a candidate.
pub(super) fn lane_of(setting: Setting) -> Option<usize> {
    candidates().find(|&(_, candidate)| candidate == setting).map(|(lane, _)| lane)
}

/// What decisions rest on. It fades by turnovers, which is how fast a cache can follow its traffic.
pub(super) struct Evidence {
    pub(super) misses: Misses,
    /// The cache's own misses, at the sample's scale.
    achieved: f64,
    /// Since the last switch.
    turnovers: f64,
}

impl Evidence {
    pub(super) const NONE: Self = Self { misses: Misses::NONE, achieved: 0.0, turnovers: 0.0 };

    /// Adds a period of a sample of this many entries, in which the cache had this hit ratio.
    pub(super) fn add(&mut self, period: &Misses, entries: f64, hit_ratio: f64) {
        let turnovers = period.turnovers(entries);
        let keep = (-turnovers / DECISION_TURNOVERS).exp();
        self.misses.fade_in(keep, period);
        self.achieved = self.achieved * keep + (1.0 - hit_ratio) * period.requests;
        self.turnovers += turnovers;
    }

    /// Lets the past count for little, after traffic changed unobserved.
    pub(super) fn doubt(&mut self) {
        self.misses.fade_in(DOUBT, &Misses::NONE);
        self.achieved *= DOUBT;
    }

    pub(super) fn note_switch(&mut self) {
        (self.achieved, self.turnovers) = (self.misses.by_lane[FOLLOWER], 0.0);
    }

    /// Whether the cache does far worse than the model says it does, and than LRU would. That
    /// happens when most gaps sit right at a characteristic time, where shards differ.
    pub(super) fn refutes_the_model(&self) -> bool {
        let modelled = self.misses.by_lane[FOLLOWER].max(self.misses.by_lane[LRU]);
        self.turnovers >= DECISION_TURNOVERS / 2.0
            && self.achieved > modelled + REFUTED * self.misses.requests
    }
}
