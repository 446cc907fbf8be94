//! What each setting is expected to achieve, from the model's misses in past periods.
//!
//! The forecast keeps two fading averages. The *brief* one covers the last few periods. The
//! *steady* one grows for as long as the traffic stays the same, and is the one reported. When the
//! two disagree on LRU's hit ratio by more than noise explains, the traffic has changed, and the
//! steady average restarts from the brief one.
//!
//! Sums are kept by *lane*, the index of one of the estimator's simulations.

use crate::estimator::{FEWEST_REQUESTS, FOLLOWER, LRU, Measure, Tally, Task};
use crate::policy::{Search, Setting};

/// The brief average fades over this many periods.
const BRIEF_PERIODS: f64 = 8.0;
/// The steady average fades over this many sampled requests. Its noise is then 0.1 percentage
/// points.
const STEADY_REQUESTS: f64 = 150_000.0;
/// The steady average forgets at least this share of a period for each period that it adds. So it
/// still grows, but its start, when the cache was settling, soon counts for nothing.
const SETTLING: f64 = 0.6;
/// The noise of a period's miss ratio is averaged over this many periods.
const JUDGED_PERIODS: f64 = 48.0;
/// The traffic is taken to have changed if the two averages differ by this many standard errors.
const CHANGE: f64 = 4.0;
/// The share of its sums that the brief average keeps when the traffic is known to have turned. It
/// is two periods' worth.
const KEPT_AFTER_CHANGE: f64 = 2.0 / BRIEF_PERIODS;

/// The model's misses over some periods, and the cache's own count of the traffic in them.
///
/// A hot key in or out of the sample changes the sampled requests but hardly the misses, so ratios
/// divide by the cache's own count.
#[derive(Clone)]
pub(super) struct Outcome {
    pub(super) tally: Tally,
    pub(super) requests: f64,
    /// The weight that was requested, or 0 if there are no weights.
    pub(super) weight: f64,
}

impl Outcome {
    pub(super) fn new(task: &Task) -> Self {
        Self { tally: Tally::new(task.is_uneven()), requests: 0.0, weight: 0.0 }
    }

    /// Multiplies every sum by `keep`.
    fn fade(&mut self, keep: f64) {
        self.tally.fade(keep);
        (self.requests, self.weight) = (self.requests * keep, self.weight * keep);
    }

    /// Multiplies every sum by `keep`, and then adds a period.
    pub(super) fn fade_in(&mut self, keep: f64, period: &Period) {
        self.fade(keep);
        self.tally.absorb(period.tally);
        (self.requests, self.weight) =
            (self.requests + period.requests, self.weight + period.weight);
    }

    pub(super) fn misses(&self, lane: usize) -> f64 {
        self.tally.get(Measure::Misses, lane)
    }

    pub(super) fn loss(&self, lane: usize) -> f64 {
        self.tally.get(Measure::Loss, lane)
    }

    pub(super) fn hit_ratio(&self, lane: usize) -> f64 {
        (1.0 - self.misses(lane) / self.requests).clamp(0.0, 1.0)
    }

    /// A lane's weight missed or written, as a share of the weight requested. `None` with no
    /// weights.
    pub(super) fn part_of_weight(&self, measure: Measure, lane: usize) -> Option<f64> {
        (self.weight > 0.0).then(|| (self.tally.get(measure, lane) / self.weight).min(1.0))
    }

    /// The lane and the setting of the candidate with the least loss, among those that `search` may
    /// choose.
    pub(super) fn best(&self, task: &Task, search: Search) -> (usize, Setting) {
        let best = search.among(task).min_by(|a, b| self.loss(a.0).total_cmp(&self.loss(b.0)));
        best.expect("every search allows LRU")
    }
}

/// The model's tally of one period (as a rule 128 sampled requests, and more in a large cache),
/// with the number and the weight of all the requests that the cache had meanwhile.
pub(super) struct Period<'a> {
    pub(super) tally: &'a Tally,
    pub(super) requests: f64,
    pub(super) weight: f64,
}

pub(super) struct Forecast {
    brief: Outcome,
    /// The average since the traffic last changed. At a change it restarts as a copy of `brief`.
    steady: Outcome,
    /// LRU's miss ratio in the last period.
    last_ratio: Option<f64>,
    /// The variance of LRU's miss ratio in one period. It is estimated from the differences between
    /// successive periods, which a change of level hardly moves.
    noise: f64,
    /// The requests that the sample was expected to get, summed over all periods.
    expected: f64,
}

impl Forecast {
    pub(super) fn new(task: &Task) -> Self {
        let (brief, steady) = (Outcome::new(task), Outcome::new(task));
        Self { brief, steady, last_ratio: None, noise: 0.0, expected: 0.0 }
    }

    /// Adds a period, in which the sample was expected to get `expected` requests.
    pub(super) fn add(&mut self, period: &Period, expected: f64) {
        self.expected += expected;
        self.brief.fade_in(1.0 - 1.0 / BRIEF_PERIODS, period);
        let settling = SETTLING * (period.requests / self.steady.requests).min(1.0);
        self.steady.fade_in((-expected / STEADY_REQUESTS).exp().min(1.0 - settling), period);

        // LRU's misses follow the traffic alone, whatever the cache's setting does.
        let ratio = period.tally.get(Measure::Misses, LRU) / period.requests;
        let last = self.last_ratio.replace(ratio).unwrap_or(ratio);
        self.noise += ((ratio - last).powi(2) / 2.0 - self.noise) / JUDGED_PERIODS;
        let error = (self.noise / (2.0 * BRIEF_PERIODS)).sqrt();
        if (self.brief.hit_ratio(LRU) - self.steady.hit_ratio(LRU)).abs() > CHANGE * error {
            self.steady.clone_from(&self.brief);
        }
    }

    /// Forgets all but the latest periods, since the traffic has turned.
    pub(super) fn note_change(&mut self) {
        self.brief.fade(KEPT_AFTER_CHANGE);
        self.steady.clone_from(&self.brief);
    }

    /// Gives the current setting the record of the candidate in `lane`, which the cache has just
    /// been told to run.
    pub(super) fn follow(&mut self, lane: usize) {
        self.brief.tally.copy_lane(lane, FOLLOWER);
        self.steady.tally.copy_lane(lane, FOLLOWER);
    }

    /// The outcome since the traffic last changed, once there is enough of it.
    pub(super) fn get(&self) -> Option<&Outcome> {
        (self.expected >= FEWEST_REQUESTS).then_some(&self.steady)
    }
}
