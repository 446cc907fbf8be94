//! How much work the tuner may do: a small share of each second of the cache's clock.
//!
//! A service stays within it and is always observed, however its requests bunch. A loop that saturates
//! the cache uses it up, and the tuner then rests until it has saved enough for a useful spell. All
//! times here are nanoseconds.

use super::Options;

/// The share of one core.
const SHARE: f64 = 0.05;
/// Calls closer together than this are limited by the cache, and the share falls in proportion.
const SATURATED_GAP: f64 = 1000.0;
/// What a cache starts with: about ten turnovers of a small sample.
const START: f64 = 3e6;
/// What a rest saves up: enough to catch up, and then observe a few turnovers.
const SPELL: f64 = 2e6;
/// The most that a cache saves, for the peaks of a service. It owes at most ten times that.
const SAVINGS: f64 = SHARE * 1e9;
/// A run that must repeat cannot go by the real clock. If it has no other, or while that stands still,
/// each call lasts this long, as in a service.
const SERVICE: f64 = 50_000.0;
/// A member of a pool gets only a part of that service's calls, so its own are this many times further apart.
const MEMBERS: f64 = 4.0;

/// The share, if calls come this far apart.
fn share(gap: f64) -> f64 {
    SHARE * (gap / SATURATED_GAP).min(1.0)
}

#[derive(Default)]
pub(super) struct Allowance {
    is_seeded: bool,
    has_manual_clock: bool,
    /// What a call lasts if no clock says.
    assumed_gap: f64,
    balance: f64,
    /// The work that rests have left undone. A pause pays that off before it saves anything, or a
    /// saturating loop that stops now and then would pay for its pauses.
    owed: f64,
    pub(super) is_resting: bool,
    /// The time of the last settlement.
    settled: Option<u64>,
    /// The time for each call, pauses aside, and the work of observing one.
    pace: f64,
    cost: f64,
    /// The time and the calls of the last second or so, pauses included.
    recent: (f64, f64),
}

impl Allowance {
    pub(super) fn new(options: &Options) -> Self {
        let (is_seeded, has_manual_clock) = (options.seeded, options.manual_clock);
        let assumed_gap = if options.pooled { MEMBERS * SERVICE } else { SERVICE };
        Self {
            is_seeded,
            has_manual_clock,
            assumed_gap,
            balance: START,
            pace: SERVICE,
            ..Self::default()
        }
    }

    /// Whether the work has begun to eat into what a cache starts with.
    pub(super) fn is_short(&self) -> bool {
        self.balance < 0.8 * START
    }

    /// Whether calls come slowly enough to pay for this much more work on each.
    pub(super) fn can_spare(&self, work: f64) -> bool {
        !self.is_short() && share(self.pace) * self.pace > work
    }

    /// Whether the savings are whole, and the calls would pay for this many times the work.
    pub(super) fn affords(&self, factor: f64) -> bool {
        self.balance >= SAVINGS && self.can_spare(factor * self.cost)
    }

    /// Books the time, the calls and the work since the last settlement.
    pub(super) fn settle(&mut self, now: u64, calls: f64, work: f64) {
        let (calls, passed) =
            (calls.max(1.0), now - self.settled.replace(now).unwrap_or(now).min(now));
        let counts_calls = if self.has_manual_clock { passed == 0 } else { self.is_seeded };
        let elapsed = if counts_calls { self.assumed_gap * calls } else { passed as f64 };
        self.pace = (elapsed / calls).min(2.0 * self.pace + 1.0);
        match self.is_resting {
            true => self.owed = (self.owed + self.cost * calls).min(10.0 * SAVINGS),
            false => self.cost += (work / calls - self.cost) / 8.0,
        }
        let keep = (-elapsed / 1e9).exp();
        self.recent = (self.recent.0 * keep + elapsed, self.recent.1 * keep + calls);
        let share = share((elapsed / calls).min(self.recent.0 / self.recent.1));
        let repaid = self.owed.min(share * (elapsed - self.pace * calls));
        self.owed -= repaid;
        self.balance = (self.balance + share * elapsed - repaid - work).min(SAVINGS);
        self.is_resting = self.balance < if self.is_resting { SPELL } else { 0.0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The work done and the share of the requests observed, where each takes 200 ns to observe and
    /// `time` gives how long each run of 1,000 lasts.
    fn run(runs: u64, time: impl Fn(u64) -> u64) -> (f64, f64) {
        let (mut allowance, mut now, mut observed) = (Allowance::new(&Options::default()), 0, 0.0);
        for run in 0..runs {
            let requests = if allowance.is_resting { 0.0 } else { 1000.0 };
            (now, observed) = (now + time(run), observed + requests);
            allowance.settle(now, 1000.0, 200.0 * requests);
        }
        (200.0 * observed, observed / (1000 * runs) as f64)
    }

    #[test]
    fn a_service_is_always_observed_though_its_requests_come_in_batches() {
        assert_eq!(run(10_000, |_| 10_100_000).1, 1.0);
        assert_eq!(run(10_000, |run| if run % 100 < 10 { 50_000 } else { 50_000_000 }).1, 1.0);
        assert!(run(10_000, |run| if run % 50 == 49 { 1_000_000_000 } else { 50_000 }).1 > 0.99);
    }

    #[test]
    fn a_saturating_loop_pays_its_share_and_nothing_for_its_pauses() {
        let second = 1e9;
        assert!((0.004..0.008).contains(&(run(20_000, |_| 50_000).0 / second)));
        let with_pauses = run(20_000, |run| if run % 500 == 0 { 1_000_000_000 } else { 50_000 });
        assert!(with_pauses.0 / second < 0.05);
    }
}
