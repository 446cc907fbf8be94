//! What to expect of the next requests, from the model's misses in past periods.
//!
//! Steady traffic is best predicted by a long average, and drifting traffic by a short one. So
//! several run side by side, and the one that has lately foreseen the model's own next period
//! best is published.

use super::evidence::Misses;
use crate::estimator::FOLLOWER;

/// The two brief averages forget over this many periods.
const QUICK_PERIODS: f64 = 2.0;
const SHORT_PERIODS: f64 = 8.0;
/// The long ones forget over this many expected requests: their noise is then 0.1 points.
const LONG_REQUESTS: f64 = 150_000.0;
/// The steady average forgets this part of a period for each that it adds. So it grows, but its
/// start, when the cache was still settling, soon counts for nothing.
const SETTLING: f64 = 0.6;
/// Errors and noise are judged over this many periods.
const JUDGED_PERIODS: f64 = 48.0;
/// A brief average is published only if its squared error is under this part of a long one's.
const CLEARLY_BETTER: f64 = 0.8;
/// If the steady average's squared error is under this part of the whole one's, the traffic has
/// moved to a new level, rather than swung around the old one.
const OUTDATED: f64 = 0.25;
/// The averages differ by this many standard errors only if the traffic changed.
const CHANGE: f64 = 4.0;
/// And by at least this much, which is worth noticing.
const LEAST_CHANGE: f64 = 0.002;
/// A prediction from fewer expected requests than this is too noisy to publish.
const FEWEST_REQUESTS: f64 = 500.0;

#[derive(Clone, Copy)]
struct Average {
    misses: Misses,
    /// The squared error of its forecasts, faded.
    error: f64,
}

impl Average {
    fn add(&mut self, keep: f64, period: &Misses) {
        if self.misses.requests > 0.0 {
            let error = (self.misses.miss_ratio(FOLLOWER) - period.miss_ratio(FOLLOWER)).powi(2);
            self.error += (error - self.error) / JUDGED_PERIODS;
        }
        self.misses.fade_in(keep, period);
    }
}

/// How far ahead a prediction must hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outlook {
    NextPeriod,
    /// Through a rest after calm traffic.
    Calm,
    /// Through a rest from traffic that keeps changing.
    Restless,
}

pub(super) struct Forecast {
    quick: Average,
    short: Average,
    /// Grows while the traffic is steady, and falls back to `short` when it changes.
    steady: Average,
    /// Averages over the changes.
    whole: Average,
    last_ratio: Option<f64>,
    /// The variance of one period's miss ratio, times its requests. It comes from successive
    /// differences, which a change of level hardly moves.
    noise: f64,
}

impl Forecast {
    pub(super) fn new() -> Self {
        let none = Average { misses: Misses::NONE, error: 0.0 };
        Self { quick: none, short: none, steady: none, whole: none, last_ratio: None, noise: 0.25 }
    }

    /// Adds a period. Returns whether the traffic changed.
    pub(super) fn add(&mut self, period: &Misses) -> bool {
        self.quick.add(1.0 - 1.0 / QUICK_PERIODS, period);
        self.short.add(1.0 - 1.0 / SHORT_PERIODS, period);
        let keep = (-period.requests / LONG_REQUESTS).exp();
        let settling = (SETTLING * period.requests / self.steady.misses.requests).min(SETTLING);
        self.steady.add(keep.min(1.0 - settling), period);
        self.whole.add(keep, period);
        let ratio = period.miss_ratio(FOLLOWER);
        if let Some(last) = self.last_ratio.replace(ratio) {
            let variance = (ratio - last).powi(2) / 2.0 * period.requests;
            self.noise += (variance - self.noise) / JUDGED_PERIODS;
        }
        let error = (self.noise / (2.0 * self.short.misses.requests)).sqrt();
        let gap = self.short.misses.miss_ratio(FOLLOWER) - self.steady.misses.miss_ratio(FOLLOWER);
        let changed = gap.abs() > CHANGE * error + LEAST_CHANGE;
        if changed {
            self.steady.misses = self.short.misses;
        }
        changed
    }

    /// Lets the recent past count for little, after traffic changed unobserved.
    pub(super) fn doubt(&mut self) {
        for Average { misses, .. } in [&mut self.quick, &mut self.short, &mut self.steady] {
            misses.fade_in((FEWEST_REQUESTS / misses.requests).min(1.0), &Misses::NONE);
        }
    }

    /// Credits the followers with the record of the candidate that they now follow.
    pub(super) fn follow(&mut self, lane: usize) {
        for average in [&mut self.quick, &mut self.short, &mut self.steady, &mut self.whole] {
            average.misses.by_lane[FOLLOWER] = average.misses.by_lane[lane];
        }
    }

    /// The misses since the traffic last changed.
    pub(super) fn steady(&self) -> &Misses {
        &self.steady.misses
    }

    /// The basis of every published prediction, once there is enough of it.
    pub(super) fn get(&self, outlook: Outlook) -> Option<&Misses> {
        let brief = if self.quick.error < self.short.error { &self.quick } else { &self.short };
        let best = match outlook {
            Outlook::NextPeriod if brief.error < CLEARLY_BETTER * self.steady.error => brief,
            Outlook::NextPeriod | Outlook::Calm => &self.steady,
            Outlook::Restless if self.steady.error < OUTDATED * self.whole.error => &self.steady,
            Outlook::Restless => &self.whole,
        };
        (self.whole.misses.requests >= FEWEST_REQUESTS).then_some(&best.misses)
    }
}
