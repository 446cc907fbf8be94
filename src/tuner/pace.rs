//! When the tuner works and when it rests. Time is counted in requests, never by a clock.
//!
//! Observing a request costs several times what serving it does. So once the traffic has been
//! calm for a while, sampling stops, and only the achieved hit ratio is watched for a change.

use super::forecast::Outlook;

/// A calm spell needs this many sampled requests. The model stands still during a rest, so it must
/// first have followed a slow setting most of the way to its level.
const CALM_REQUESTS: f64 = 131_072.0;
/// And this many turnovers, for slow settings to show their worth.
const CALM_TURNOVERS: f64 = 32.0;
/// With room to spare and next to no misses there is nothing to tune, and this many will do.
const IDLE_REQUESTS: f64 = 8192.0;
const IDLE_HITS: f64 = 0.995;
/// Requests of rest per request observed: after the first calm spell, and after many.
const FIRST_REST: f64 = 16.0;
const LONGEST_REST: f64 = 256.0;
/// A spell counts as observing at least this part of its requests. A large cache samples so few
/// keys that its rests would otherwise be shorter than its spells.
const LEAST_OBSERVED: f64 = 0.125;
/// Sampled requests that can be observed in a row, however restless the traffic.
const BURST: f64 = 650_000.0;
/// This much of it is kept for a change of hit ratio by at least `UPHEAVAL`.
const RESERVE: f64 = 150_000.0;
const UPHEAVAL: f64 = 0.1;
/// A rest does not end until this many can be observed, and then they are.
const SHORTEST_SPELL: f64 = 32_768.0;
/// In the long run, at most one request in this many is observed.
const THRIFT: f64 = 24.0;
/// After a gap in sampling, turnovers that pass before the model's misses count again.
const WARM_UP: f64 = 1.5;
/// The hit ratio is watched over at least this many requests.
const WATCH: f64 = 8192.0;
/// A change of hit ratio ends a rest if it passes this, plus `NOISE` standard errors.
const DRIFT: f64 = 0.006;
const NOISE: f64 = 8.0;

/// Hits and requests, faded.
#[derive(Clone, Copy, Default)]
pub(super) struct Ratio {
    pub(super) hits: f64,
    pub(super) requests: f64,
}

impl Ratio {
    /// Adds `more`, forgetting over `horizon` requests.
    pub(super) fn add(&mut self, more: Self, horizon: f64) {
        let keep = (-more.requests / horizon).exp();
        *self = Self {
            hits: self.hits * keep + more.hits,
            requests: self.requests * keep + more.requests,
        };
    }

    pub(super) fn get(&self) -> Option<f64> {
        (self.requests > 0.0).then(|| (self.hits / self.requests).clamp(0.0, 1.0))
    }

    fn differs_from(&self, usual: f64) -> bool {
        let error = (usual * (1.0 - usual) / (2.0 * self.requests)).sqrt();
        self.get().is_some_and(|ratio| (ratio - usual).abs() > DRIFT + NOISE * error)
    }
}

/// One period of observation.
pub(super) struct Period {
    pub(super) achieved: Ratio,
    pub(super) observed: f64,
    pub(super) turnovers: f64,
    /// The setting or the traffic changed.
    pub(super) disturbed: bool,
    pub(super) roomy: bool,
}

#[derive(Clone, Copy, Default)]
struct Calm {
    achieved: Ratio,
    observed: f64,
    turnovers: f64,
    /// Observed in the last periods in a row that had room and next to no misses.
    idle: f64,
}

#[derive(Clone, Copy)]
struct Rest {
    /// Requests until it ends.
    left: f64,
    /// The hit ratio before it.
    usual: f64,
    recent: Ratio,
    whole: Ratio,
    outlook: Outlook,
}

pub(super) struct Pace {
    rest: Option<Rest>,
    calm: Calm,
    next_rest: f64,
    /// Sampled requests that may still be observed.
    allowance: f64,
    /// Sampled requests since the last rest.
    spell: f64,
    warm_up: f64,
}

/// Why a rest ended.
#[derive(PartialEq, Eq)]
pub(super) enum Woken {
    ByTime,
    ByChange,
}

impl Pace {
    pub(super) fn new() -> Self {
        let calm = Calm::default();
        Self { rest: None, calm, next_rest: FIRST_REST, allowance: BURST, spell: 0.0, warm_up: 0.0 }
    }

    pub(super) fn is_resting(&self) -> bool {
        self.rest.is_some()
    }

    pub(super) fn outlook(&self) -> Outlook {
        self.rest.map_or(Outlook::NextPeriod, |rest| rest.outlook)
    }

    /// Starts to observe anew. `behind` says that the cache has seen what the sample has not.
    pub(super) fn wake(&mut self, behind: bool) {
        (self.rest, self.calm, self.spell) = (None, Calm::default(), 0.0);
        self.warm_up = if behind { WARM_UP } else { 0.0 };
    }

    /// Spends a period on warming up, if that is needed.
    pub(super) fn warms_up(&mut self, turnovers: f64, roomy: bool) -> bool {
        let needed = self.warm_up > 0.0 && !roomy;
        self.warm_up = if needed { self.warm_up - turnovers } else { 0.0 };
        needed
    }

    fn earn(&mut self, requests: f64) {
        self.allowance = (self.allowance + requests / THRIFT).min(BURST);
    }

    /// Counts a period of work, after which a rest may begin.
    pub(super) fn worked(&mut self, period: &Period) {
        self.earn(period.achieved.requests);
        self.allowance -= period.observed;
        self.spell += period.observed;
        if period.disturbed {
            self.calm = Calm::default();
        }
        let Calm { achieved, observed, turnovers, idle } = &mut self.calm;
        achieved.add(period.achieved, f64::INFINITY);
        *observed += period.observed;
        *turnovers += period.turnovers;

        let last = period.achieved.get().unwrap_or(0.0);
        *idle = if period.roomy && last > IDLE_HITS { *idle + period.observed } else { 0.0 };

        let idle = *idle >= IDLE_REQUESTS;
        let usual = if idle { last } else { achieved.get().unwrap_or(0.0) };
        let calm = idle || (*observed >= CALM_REQUESTS && *turnovers >= CALM_TURNOVERS);
        let floor = if self.spell < SHORTEST_SPELL { 0.0 } else { RESERVE };
        if calm || self.allowance < floor {
            let work = observed.max(CALM_REQUESTS).max(LEAST_OBSERVED * achieved.requests);
            let left = if calm { self.next_rest * work } else { 0.0 };
            let none = Ratio::default();
            let outlook = if calm { Outlook::Calm } else { Outlook::Restless };
            self.rest = Some(Rest { left, usual, recent: none, whole: none, outlook });
            self.next_rest =
                if calm { (4.0 * self.next_rest).min(LONGEST_REST) } else { FIRST_REST };
        }
    }

    /// Counts requests of rest, in a cache of this many entries.
    pub(super) fn rested(&mut self, achieved: Ratio, entries: f64) -> Option<Woken> {
        self.earn(achieved.requests);
        let rest = self.rest.as_mut()?;
        rest.left -= achieved.requests;
        rest.recent.add(achieved, WATCH.max(entries / 2.0));
        rest.whole.add(achieved, f64::INFINITY);
        let changed = rest.recent.differs_from(rest.usual) || rest.whole.differs_from(rest.usual);
        let woken = if changed { Woken::ByChange } else { Woken::ByTime };
        let upheaval = rest.recent.get().is_some_and(|ratio| (ratio - rest.usual).abs() > UPHEAVAL);
        let floor = if upheaval { 0.0 } else { RESERVE };
        if self.allowance < floor + SHORTEST_SPELL || !(changed || rest.left <= 0.0) {
            return None;
        }
        if changed {
            self.next_rest = FIRST_REST;
        }
        self.wake(true);
        Some(woken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_calm_cache_rests_longer_than_it_observed_however_few_keys_it_samples() {
        for rate in [1.0, 0.1, 0.02, 0.001] {
            let achieved = Ratio { hits: 256.0 / rate, requests: 512.0 / rate };
            let period = Period {
                achieved,
                observed: 512.0,
                turnovers: 0.1,
                disturbed: false,
                roomy: false,
            };
            let (mut pace, mut spell, mut rest) = (Pace::new(), 0, 1);
            while !pace.is_resting() {
                pace.worked(&period);
                spell += 1;
            }
            while pace.rested(achieved, 2048.0 / rate).is_none() {
                rest += 1;
            }
            assert!((2 * spell..=17 * spell).contains(&rest), "{rate}: {spell} and {rest}");
        }
    }
}
