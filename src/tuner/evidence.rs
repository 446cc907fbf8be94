//! The model's misses, summed over time, and which setting they speak for.

use super::candidates::CANDIDATES;
use super::knob;
use crate::estimator::{FOLLOWER, LANES, SCALES};
use crate::policy::{Search, Setting};

/// Decisions forget over this many turnovers.
const DECISION_TURNOVERS: f64 = 8.0;
/// When few requests miss, a turnover counts as done after this many requests per entry.
const LONGEST_TURNOVER: f64 = 32.0;
/// A gain must be this many times the root of the misses. Lanes see the same requests, so their
/// difference is far less noisy than either.
const CLEAR_GAIN: f64 = 1.0;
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
}

/// Each candidate, with its lane.
pub(super) fn candidates() -> impl Iterator<Item = (usize, Setting)> {
    (SCALES.len()..).zip(CANDIDATES.iter().copied())
}

/// The lane that speaks for the setting in force. A candidate's has run it all along.
fn lane_of(current: Setting) -> usize {
    candidates().find(|&(_, setting)| setting == current).map_or(FOLLOWER, |(lane, _)| lane)
}

/// What decisions rest on. It fades by turnovers, which is how fast a cache can follow its traffic.
pub(super) struct Evidence {
    pub(super) misses: Misses,
    /// By lane, the sum of squares of each period's lead over the setting then in force.
    scatter: [f64; LANES],
}

impl Evidence {
    pub(super) const NONE: Self = Self { misses: Misses::NONE, scatter: [0.0; LANES] };

    /// Adds a period of a sample of this many entries.
    pub(super) fn add(&mut self, period: &Misses, current: Setting, entries: f64) {
        let keep = (-period.turnovers(entries) / knob("TURN", DECISION_TURNOVERS)).exp();
        self.misses.fade_in(keep, period);
        let own = period.by_lane[lane_of(current)];
        for (scatter, misses) in self.scatter.iter_mut().zip(period.by_lane) {
            *scatter = *scatter * keep * keep + (own - misses).powi(2);
        }
    }

    /// Lets the past count for little, after traffic changed unobserved.
    pub(super) fn doubt(&mut self) {
        self.misses.fade_in(DOUBT, &Misses::NONE);
        self.scatter.iter_mut().for_each(|scatter| *scatter *= DOUBT * DOUBT);
    }

    /// The candidate that gains most over `current`, after allowing for noise and for the cost
    /// of switching a sample of this many entries.
    pub(super) fn better(&self, search: Search, current: Setting, entries: f64) -> Option<(usize, Setting)> {
        let misses = self.misses.by_lane[lane_of(current)];
        let open = |setting: &Setting| if setting.admits_all() { 1.0 } else { setting.window() };
        // A cache that seldom misses has little to lose.
        let at_stake = entries.min(misses / 2.0);
        let (disp, z, gain) = (knob("DISP", DISPLACEMENT), knob("Z", 0.0), knob("GAIN", CLEAR_GAIN));
        let gain = |&(lane, setting): &(usize, Setting)| {
            let noise = (z * self.scatter[lane].sqrt()).max(gain * misses.sqrt());
            let forgotten = if setting.k() > 1 && current.k() > 1 { (1.0 - setting.history() / current.history()).max(0.0) } else { 0.0 };
            let displaced = ((open(&setting) - open(&current)).max(0.0) + knob("HIST", 0.0) * forgotten) * at_stake;
            misses - self.misses.by_lane[lane] - noise - disp * displaced
        };
        let allowed = candidates().filter(|(_, setting)| search.allows(setting));
        let gains = allowed.map(|candidate| (gain(&candidate), candidate)).filter(|(gain, _)| *gain > 0.0);
        gains.min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, candidate)| candidate)
    }
}
