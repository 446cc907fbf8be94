//! One key in a row of stages with known characteristic times.

use super::lru::{Gate, TINY};
use super::random;
use crate::model::policy::{Kind, Policy};
use crate::model::root::FOREVER;
use crate::model::traffic::{Key, Split};
use crate::policy::{Order, Setting};

/// What one stage does for one key.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub hit: f64,
    /// The share of time that the key spends in the stage proper.
    pub main: f64,
    /// The share of time that it spends in the window.
    pub window: f64,
}

/// The times of the stage in question and of all before it, and its own rules.
#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    pub policy: Policy,
    pub times: &'a [f64],
    pub window_time: f64,
    /// That of the meta-cache which only tells newcomers' counts, if there is one.
    pub history_time: f64,
}

impl Stage<'_> {
    fn time(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    /// Each timer that a held key may have just after a request, with its probability.
    ///
    /// Its count is a Markov chain. A hit adds one, and a miss brings it back at the second if the gate
    /// knows it, or else at the first.
    fn timers(&self, key: Key) -> impl Iterator<Item = (f64, f64)> {
        let (rules, time) = (self.policy.rules(), self.time());
        let mut timers = [(time, 1.0), (time, 0.0), (time, 0.0), (time, 0.0)];
        if rules.count_factor().is_some() && self.times.len() == self.policy.stages() {
            let lengths = rules.timers().map(|timer| (timer * time).min(FOREVER));
            let [first, second, third, last] = lengths.map(|length| key.split(length));
            let timely = if rules.is_timely() { Setting::TIMELY * time } else { FOREVER };
            let known = self.history_time.min(timely);
            let unknown = if rules.k() == 1 { key.split(known).above } else { 0.0 };
            let far = |split: Split| split.above.min(unknown);
            let later = [1.0, second.below, second.below * third.below / (last.above + TINY)];
            let falls = far(second) + later[1] * far(third) + later[2] * far(last);
            let shares =
                [falls / (first.below.max(1.0 - unknown) + TINY), later[0], later[1], later[2]];
            timers =
                std::array::from_fn(|at| (lengths[at], shares[at] / shares.iter().sum::<f64>()));
        }
        timers.into_iter().filter(|&(_, share)| share > 0.0)
    }

    /// A gap, split at the key's timer.
    fn split(&self, key: Key) -> Split {
        self.timers(key).fold(Split { below: 0.0, above: 0.0 }, |sum, (time, share)| {
            let Split { below, above } = key.split(time);
            Split { below: sum.below + share * below, above: sum.above + share * above }
        })
    }

    /// The probability that the stage holds the key just after a request.
    pub fn held(&self, key: Key, gate: &Gate) -> f64 {
        let rules = self.policy.rules();
        if rules.order() != Order::Lru {
            return random::held(key, self.times);
        }
        let split = self.split(key);
        if let Kind::Recursion(_) = self.policy.0 {
            gate.independent(split)
        } else if self.times.len() < self.policy.stages() {
            gate.exact(split, 1.0, Split::NONE)
        } else {
            let burst =
                if rules.merges_bursts() { key.split(self.window_time) } else { Split::NONE };
            let is_timely = rules.is_timely() && rules.k() > 1;
            let longest =
                if is_timely { key.split(Setting::TIMELY * self.time()) } else { Split::ALL };
            gate.timely(split, rules.q(), burst, longest)
        }
    }

    /// What follows from [`Self::held`], since the next gap is independent of the past.
    pub fn outcome(&self, key: Key, held: f64) -> Outcome {
        let time = self.time();
        let stay = |further: f64| {
            let split = Split::from_odds(further);
            (split.below, key.rate * time * split.above)
        };
        let (hit, age) = match self.policy.rules().order() {
            Order::Lru => self.timers(key).fold((0.0, 0.0), |(hit, age), (time, share)| {
                (hit + share * key.split(time).below, age + share * key.age(time))
            }),
            Order::Fifo => stay(key.renewals(time)),
            Order::Random => stay(key.odds(time)),
        };
        // Measured gaps need not fit their key's rate, and could count it more than once.
        let mut outcome = Outcome { hit: held * hit, main: (held * age).min(1.0), window: 0.0 };
        if self.window_time > 0.0 {
            outcome.hit += (1.0 - held) * key.split(self.window_time).below;
            outcome.window = ((1.0 - held) * key.age(self.window_time)).min(1.0 - outcome.main);
        }
        outcome
    }

    /// Makes this stage the last meta-cache of the key's gate.
    pub fn pass(&self, key: Key, gate: &mut Gate) {
        if self.policy.rules().order() == Order::Lru {
            let held = self.held(key, gate);
            gate.push(key.split(self.time()), held);
        }
    }

    /// The outcome for a key whose gate has not been worked out.
    pub fn outcome_from_scratch(&self, key: Key) -> Outcome {
        let mut gate = Gate::open();
        for stages in 1..self.times.len() {
            Self { times: &self.times[..stages], ..*self }.pass(key, &mut gate);
        }
        self.outcome(key, self.held(key, &gate))
    }
}
