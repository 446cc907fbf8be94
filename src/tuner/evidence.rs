//! Which setting the model's losses speak for, and whether the gain is worth a switch.

use super::candidates;
use super::forecast::{Forecast, Outcome, Period};
use crate::estimator::{FOLLOWER, LRU, Measure, Task};
use crate::policy::{Search, Setting};

/// Decisions forget over this many turnovers.
const DECISION_TURNOVERS: f64 = 16.0;
/// When few requests miss, a turnover counts as done after this many requests per entry.
const LONGEST_TURNOVER: f64 = 32.0;
/// A candidate's record was made with contents that the cache does not have. Getting them costs
/// about this many misses for each entry, and as many again for each meta-cache that starts empty, or
/// grows by the cache's length.
const SWITCH: f64 = 0.01;
/// Timely settings keep another history, and other entries with it, which adds this many.
const TIMELINESS: f64 = 0.035;
/// A wider window pushes proven keys out for good. It must win back this many misses for each.
const DISPLACEMENT: f64 = 0.2;
/// It costs this many to take another gamma, which wants other contents altogether, or to begin to
/// refuse keys, which hurts at once if the traffic turns.
const LEAP: f64 = 0.5;
/// A tuner that is short of time may rest for long after a switch, and so be slow to undo a poor one. It takes each switch
/// to cost at least this many.
const HURRIED: f64 = 0.05;
/// Pointers take memory and time. A meta-cache as long as the cache must save this part of the
/// misses. Those after the second mostly share its keys, and are free.
const POINTERS: f64 = 0.00005;
/// A gain must pass this many standard errors of the loss. Lanes see the same requests, so their
/// difference is far less noisy than either.
const MARGIN: f64 = 0.15;

/// How many turnovers some requests are, for a cache of this many entries.
pub(crate) fn turnovers(misses: f64, requests: f64, entries: f64) -> f64 {
    misses.max(requests / LONGEST_TURNOVER) / entries
}

/// What a switch costs, in misses for each entry.
fn misses_to_switch(from: Setting, to: Setting) -> f64 {
    if to.gamma() > 0.0 && to.gamma() < from.gamma() && to.stores_all() {
        // Many light entries make way for a few heavy ones, which is quicker than the reverse.
        return LEAP / 2.0;
    }
    if to.gamma() != from.gamma() || from.stores_all() && !to.stores_all() {
        return LEAP;
    }
    // Proven keys keep most of their advantage, and the window's keys stay too, so nothing is given up.
    let keeps_counts =
        from.count_factor().zip(to.count_factor()).is_some_and(|(old, new)| 2.0 * new >= old);
    if keeps_counts && to.admits_all() && !from.admits_all() {
        return 0.0;
    }
    // The room for keys on their first request.
    let window = |it: Setting| if it.admits_all() { it.timers()[0] } else { it.window() };
    let growth = (to.history() - from.history()).max(0.0);
    SWITCH * (f64::from(1 + to.gate().saturating_sub(from.gate())) + growth)
        + TIMELINESS * f64::from(to.is_timely() != from.is_timely())
        + DISPLACEMENT * (window(to) - window(from)).max(0.0)
}

/// The candidates' recent losses. They fade by turnovers, which is how fast a cache can follow its traffic.
pub(super) struct Evidence {
    recent: Outcome,
    entries: f64,
}

impl Evidence {
    pub(super) fn new(task: &Task) -> Self {
        Self { recent: Outcome::new(task), entries: 1.0 }
    }

    /// Adds a period of a cache of this many entries.
    pub(super) fn add(&mut self, period: &Period, entries: f64) {
        let turnovers =
            turnovers(period.tally.get(Measure::Misses, FOLLOWER), period.requests, entries);
        self.recent.fade_in((-turnovers / DECISION_TURNOVERS).exp(), period);
        self.entries = entries;
    }

    /// The candidate that gains most over `current`, if that is clear of the noise and pays for the
    /// switch. To leave LRU, it must also have gained the cache's `debt`: the misses for each entry that earlier
    /// settings have lost to LRU. The tuner `is_hurried` if calls come too fast for it to see them all.
    pub(super) fn better(
        &self,
        (task, search): (&Task, Search),
        current: Setting,
        forecast: &Forecast,
        debt: f64,
        is_hurried: bool,
    ) -> Option<(usize, Setting)> {
        // The longer that traffic is steady, the smaller the gains that can be told from noise.
        let steady = forecast.get()?;
        let is_long = steady.requests > self.recent.requests
            || steady.misses(FOLLOWER) > self.entries * DECISION_TURNOVERS / 2.0;
        let outcome = if is_long { steady } else { &self.recent };
        let lane = candidates::lane_of(task, current).unwrap_or(FOLLOWER);
        let with_pointers = |lane: usize, setting: Setting| {
            let meta_caches = f64::from(setting.meta_caches().min(2));
            outcome.loss(lane) * (1.0 + POINTERS * setting.history() * meta_caches)
        };
        // A cache that seldom misses has little to lose.
        let at_stake = outcome.loss(lane) * (self.entries / outcome.misses(lane)).min(0.5);
        let price = |&(lane, setting): &(usize, Setting)| {
            let debt = if lane != LRU && current == Setting::lru() { debt } else { 0.0 };
            let least = if is_hurried { HURRIED } else { 0.0 };
            with_pointers(lane, setting)
                + (misses_to_switch(current, setting).max(least) + debt) * at_stake
        };
        let (price, best) =
            search.among(task).map(|it| (price(&it), it)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let margin = MARGIN * outcome.tally.variance.sqrt();
        (with_pointers(lane, current) - price > margin).then_some(best)
    }
}
