//! The model's misses, averaged over time: for deciding, and for predicting.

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
const CLEAR_GAIN: f64 = 0.4;
/// The short average forgets over this many periods.
const SHORT_PERIODS: f64 = 8.0;
/// The long average forgets over this many expected requests: its noise is then 0.1 points.
const LONG_REQUESTS: f64 = 150_000.0;
/// The averages differ by this many standard errors only if the traffic changed.
const CHANGE: f64 = 4.0;
/// A prediction from fewer expected requests than this is too noisy to publish.
const FEWEST_REQUESTS: f64 = 500.0;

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

    fn miss_ratio(&self, lane: usize) -> f64 {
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

    /// The best candidate, if its gain over `current` is clear of the noise.
    pub(super) fn better(&self, search: Search, current: Setting) -> Option<(usize, Setting)> {
        let known = candidates().find(|&(_, setting)| setting == current);
        let misses = self.by_lane[known.map_or(FOLLOWER, |(lane, _)| lane)];
        let best = self.best(search);
        (misses - self.by_lane[best.0] > knob("GAIN", CLEAR_GAIN) * misses.sqrt()).then_some(best)
    }
}

/// Each candidate, with its lane.
pub(super) fn candidates() -> impl Iterator<Item = (usize, Setting)> {
    (SCALES.len()..).zip(CANDIDATES.iter().copied())
}

pub(super) struct Evidence {
    /// Fades by turnovers, which is how fast a cache can follow its traffic.
    pub(super) for_decisions: Misses,
    /// Grows while the traffic is steady, and falls back to `short` when it changes.
    long: Misses,
    short: Misses,
    last_ratio: Option<f64>,
    /// The variance of one period's miss ratio, times its requests. It comes from successive
    /// differences, which a change of level hardly moves.
    noise: f64,
}

impl Evidence {
    pub(super) fn new() -> Self {
        let none = Misses::NONE;
        Self { for_decisions: none, long: none, short: none, last_ratio: None, noise: 0.25 }
    }

    /// Adds a period of a sample of this many entries. Returns whether the traffic changed.
    pub(super) fn add(&mut self, period: &Misses, entries: f64) -> bool {
        let keep = (-period.turnovers(entries) / knob("TURN", DECISION_TURNOVERS)).exp();
        self.for_decisions.fade_in(keep, period);
        self.short.fade_in(1.0 - 1.0 / knob("SHORT", SHORT_PERIODS), period);
        self.long.fade_in((-period.requests / LONG_REQUESTS).exp(), period);

        let ratio = period.miss_ratio(FOLLOWER);
        if let Some(last) = self.last_ratio.replace(ratio) {
            let variance = (ratio - last).powi(2) / 2.0 * period.requests;
            self.noise += (variance - self.noise) / (8.0 * SHORT_PERIODS);
        }
        let error = (self.noise / (2.0 * self.short.requests)).sqrt();
        let gap = self.short.miss_ratio(FOLLOWER) - self.long.miss_ratio(FOLLOWER);
        let changed = gap.abs() > knob("CHANGE", CHANGE) * error + 0.002;
        if changed {
            self.long = self.short;
        }
        changed
    }

    /// Lets the past count for little, after traffic changed unobserved.
    pub(super) fn doubt(&mut self) {
        for misses in [&mut self.for_decisions, &mut self.short, &mut self.long] {
            misses.fade_in((FEWEST_REQUESTS / misses.requests).min(1.0), &Misses::NONE);
        }
    }

    /// Credits the followers with the record of the candidate that they now follow.
    pub(super) fn follow(&mut self, lane: usize) {
        for misses in [&mut self.for_decisions, &mut self.short, &mut self.long] {
            misses.by_lane[FOLLOWER] = misses.by_lane[lane];
        }
    }

    /// The basis of every published prediction, once there is enough of it.
    pub(super) fn for_predictions(&self) -> Option<&Misses> {
        (self.long.requests >= FEWEST_REQUESTS * 0.99).then_some(&self.long)
    }
}
