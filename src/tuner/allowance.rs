//! How much work the tuner may do: a small share of each second of the cache's clock.
//!
//! The allowance is a balance. Passing time adds its share to the balance, and the tuner's work is
//! taken off. When the balance falls below 0 the tuner *rests*: it observes nothing until it has
//! saved enough to observe for a useful time.
//!
//! A service stays within the allowance and is always observed, however its requests bunch. A loop
//! that saturates the cache uses the allowance up. All times and all amounts of work here are in
//! nanoseconds.

use super::Options;

/// The share of one core that the tuner may use.
const SHARE: f64 = 0.05;
/// When calls are closer together than this, the cache is what limits them, and the tuner's share
/// falls in proportion to the gap.
const SATURATED_GAP: f64 = 1000.0;
/// The balance of a new cache. It pays for about ten turnovers of a small sample, where a turnover
/// is as many misses as the cache has entries.
const START_BALANCE: f64 = 3e6;
/// The balance at which a rest ends: enough to catch up, and then to observe a few turnovers.
const RESUME_BALANCE: f64 = 2e6;
/// The largest balance, saved for the peaks of a service. It is one second's share.
const MAX_BALANCE: f64 = SHARE * 1e9;
/// The time between calls in a typical service. A run that must repeat cannot go by the real clock,
/// so each call is taken to last this long if the cache is seeded and has no manual clock, or while
/// its manual clock stands still.
const SERVICE_GAP: f64 = 50_000.0;
/// A member of a pool gets only a part of a service's calls, so its calls are taken to be this many
/// times further apart.
const POOL_FACTOR: f64 = 4.0;

/// The share of the time that the tuner may use if calls are `gap` nanoseconds apart.
fn share(gap: f64) -> f64 {
    SHARE * (gap / SATURATED_GAP).min(1.0)
}

#[derive(Default)]
pub(super) struct Allowance {
    is_seeded: bool,
    has_manual_clock: bool,
    /// How long a call is taken to last when no clock can be used.
    assumed_gap: f64,
    /// The work that the tuner may still do. It can be negative.
    balance: f64,
    /// The work that rests have left undone, up to ten times [`MAX_BALANCE`]. A pause in the calls
    /// pays this off before it adds to the balance. Otherwise a saturating loop that stops now and
    /// then would be slowed by all the work that its pauses had earned.
    owed: f64,
    pub(super) is_resting: bool,
    /// The cache's clock at the last call of [`Self::settle`].
    settled: Option<u64>,
    /// The time between calls, pauses aside. It can only about double at each settlement, so that
    /// one pause hardly moves it.
    pace: f64,
    /// The mean work for each call while the tuner observes.
    cost: f64,
    /// The elapsed time and the number of calls, over the last second or so, pauses included.
    recent: (f64, f64),
}

impl Allowance {
    pub(super) fn new(options: &Options) -> Self {
        let (is_seeded, has_manual_clock) = (options.seeded, options.manual_clock);
        let assumed_gap = if options.pooled { POOL_FACTOR * SERVICE_GAP } else { SERVICE_GAP };
        Self {
            is_seeded,
            has_manual_clock,
            assumed_gap,
            balance: START_BALANCE,
            pace: SERVICE_GAP,
            ..Self::default()
        }
    }

    /// Whether the balance is a fifth or more below what a cache starts with.
    pub(super) fn is_short(&self) -> bool {
        self.balance < 0.8 * START_BALANCE
    }

    /// Whether the balance is not short, and each call earns more than `work`.
    pub(super) fn can_spare(&self, work: f64) -> bool {
        !self.is_short() && share(self.pace) * self.pace > work
    }

    /// Whether the balance is at its maximum, and the calls would pay for `factor` times the work
    /// that they cause at present.
    pub(super) fn affords(&self, factor: f64) -> bool {
        self.balance >= MAX_BALANCE && self.can_spare(factor * self.cost)
    }

    /// Credits the time since the last settlement, in which there were `calls`, and debits `work`.
    /// Then decides whether the tuner rests.
    pub(super) fn settle(&mut self, now: u64, calls: f64, work: f64) {
        let (calls, passed) =
            (calls.max(1.0), now - self.settled.replace(now).unwrap_or(now).min(now));
        let counts_calls = if self.has_manual_clock { passed == 0 } else { self.is_seeded };
        let elapsed = if counts_calls { self.assumed_gap * calls } else { passed as f64 };
        self.pace = (elapsed / calls).min(2.0 * self.pace + 1.0);
        match self.is_resting {
            true => self.owed = (self.owed + self.cost * calls).min(10.0 * MAX_BALANCE),
            false => self.cost += (work / calls - self.cost) / 8.0,
        }
        let keep = (-elapsed / 1e9).exp();
        self.recent = (self.recent.0 * keep + elapsed, self.recent.1 * keep + calls);
        let share = share((elapsed / calls).min(self.recent.0 / self.recent.1));
        let repaid = self.owed.min(share * (elapsed - self.pace * calls));
        self.owed -= repaid;
        self.balance = (self.balance + share * elapsed - repaid - work).min(MAX_BALANCE);
        self.is_resting = self.balance < if self.is_resting { RESUME_BALANCE } else { 0.0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the work done and the share of the requests that was observed, over `runs` runs of
    /// 1,000 requests. A request takes 200 ns to observe, and `time` gives the length of each run.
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
