//! Decides whether a candidate has done so much better than the current setting that a switch pays.
//!
//! A *candidate* is a setting that the estimator simulates, and its *lane* is its index there. Each
//! candidate gets a price: its recent *loss* (misses in the objective's unit), plus a charge for
//! its meta-caches, plus the misses that switching to it would cost. The cheapest candidate wins if
//! it beats the current setting by more than a margin for noise.
//!
//! The costs of a switch are in misses for each entry of the cache. Time is in *turnovers*: a
//! turnover is as many misses as the cache has entries.

use super::candidates;
use super::forecast::{Forecast, Outcome, Period};
use crate::estimator::{FOLLOWER, LRU, Measure, Task};
use crate::policy::{Search, Setting};

/// The recent losses fade by a factor of e over this many turnovers.
const DECISION_TURNOVERS: f64 = 16.0;
/// When few requests miss, a turnover counts as done after this many requests per entry.
const LONGEST_TURNOVER: f64 = 32.0;
/// The basic cost of a switch. A candidate's record was made with contents that the cache does not
/// have, and getting them costs about this many misses for each entry. It costs as many again for
/// each meta-cache that starts empty, and for each cache length by which the history grows.
const SWITCH: f64 = 0.01;
/// The added cost of a switch between a timely setting and one that is not. The two keep different
/// histories, and so different entries.
const TIMELINESS: f64 = 0.035;
/// The misses charged for each entry that a wider window takes from the main part. Such a switch
/// evicts keys that had qualified, and the main part has no room to take them back.
const DISPLACEMENT: f64 = 0.2;
/// The cost of two kinds of switch. One changes gamma, the power of cost over weight in an entry's
/// timer, and so needs other contents altogether. The other begins to refuse keys, which hurts at
/// once if the traffic turns.
const MAJOR_SWITCH: f64 = 0.5;
/// The least cost of any switch while the tuner is short of time. Such a tuner may rest for long
/// after a switch, and so be slow to undo a poor one.
const HURRIED: f64 = 0.05;
/// The share of the loss that a meta-cache as long as the cache must save, to pay for the memory
/// and time of its pointers (its records of keys). Meta-caches after the second mostly share their
/// keys with the second, and are not charged.
const POINTERS: f64 = 0.00005;
/// A gain must exceed this many standard errors of the loss. The number is small because all lanes
/// see the same requests, so the difference of two lanes is far less noisy than either.
const MARGIN: f64 = 0.15;

/// The turnovers that `requests` with `misses` among them amount to, in a cache of `entries`.
pub(crate) fn turnovers(misses: f64, requests: f64, entries: f64) -> f64 {
    misses.max(requests / LONGEST_TURNOVER) / entries
}

/// What a switch costs, in misses for each entry.
fn misses_to_switch(from: Setting, to: Setting) -> f64 {
    if to.gamma() > 0.0 && to.gamma() < from.gamma() && to.stores_all() {
        // Many light entries make way for a few heavy ones, which is quicker than the reverse.
        return MAJOR_SWITCH / 2.0;
    }
    if to.gamma() != from.gamma() || from.stores_all() && !to.stores_all() {
        return MAJOR_SWITCH;
    }
    if to.is_ranked() && to.history() < from.history() {
        // The counts that a shorter history forgets would take many turnovers to learn again.
        return MAJOR_SWITCH / 2.0;
    }
    // Admitting every key is free if the new count factor (the number in `by-count`) is at least
    // half the old one. Keys that had qualified keep most of their advantage, and the window's keys
    // stay too.
    let keeps_counts =
        from.count_factor().zip(to.count_factor()).is_some_and(|(old, new)| 2.0 * new >= old);
    if keeps_counts && to.admits_all() && !from.admits_all() {
        return 0.0;
    }
    // The share of the capacity that a setting gives to keys on their first request.
    let window = |it: Setting| if it.admits_all() { it.timers()[0] } else { it.window() };
    let growth = (to.history() - from.history()).max(0.0);
    SWITCH * (f64::from(1 + to.gate().saturating_sub(from.gate())) + growth)
        + TIMELINESS * f64::from(to.is_timely() != from.is_timely())
        + DISPLACEMENT * (window(to) - window(from)).max(0.0)
}

/// The candidates' recent losses. They fade by turnovers, since that is how fast a cache can follow
/// its traffic.
pub(super) struct Evidence {
    recent: Outcome,
    /// The cache's length at the end of the last period.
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

    /// The lane and the setting of the candidate that gains most over `current`, if the gain is
    /// clear of the noise and pays for the switch.
    ///
    /// To leave LRU, a candidate must also have gained the cache's `debt`: the misses for each
    /// entry that earlier settings have lost to LRU. `is_hurried` says that calls come too fast for
    /// the tuner to see them all.
    pub(super) fn better(
        &self,
        (task, search): (&Task, Search),
        current: Setting,
        forecast: &Forecast,
        debt: f64,
        is_hurried: bool,
    ) -> Option<(usize, Setting)> {
        // The forecast is used once it covers enough traffic. The longer that traffic is steady,
        // the smaller the gains that can be told from noise.
        let steady = forecast.get()?;
        let is_long = steady.requests > self.recent.requests
            || steady.misses(FOLLOWER) > self.entries * DECISION_TURNOVERS / 2.0;
        let outcome = if is_long { steady } else { &self.recent };
        let lane = candidates::lane_of(task, current).unwrap_or(FOLLOWER);
        let with_pointers = |lane: usize, setting: Setting| {
            let meta_caches = f64::from(setting.meta_caches().min(2));
            outcome.loss(lane) * (1.0 + POINTERS * setting.history() * meta_caches)
        };
        // The loss from as many misses as the cache has entries, which converts the cost of a
        // switch to a loss. It is capped at half of the whole loss, since a cache that seldom
        // misses has little to lose.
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
