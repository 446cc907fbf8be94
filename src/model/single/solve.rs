//! Finds the characteristic times, stage by stage: no stage depends on a later one.

use super::lru::Gate;
use super::random;
use super::stages::{Outcome, Stage};
use crate::model::error::ModelError;
use crate::model::policy::Policy;
use crate::model::root::{FOREVER, fill_time};
use crate::model::traffic::{Group, Split, Traffic};
use crate::policy::Order;

/// The times of a cache that cannot hold everything, and what they give each group.
pub(super) struct Solution {
    pub times: Vec<f64>,
    pub window_time: f64,
    pub history_time: f64,
    pub outcomes: Vec<Outcome>,
}

pub(super) fn solve(
    traffic: &Traffic,
    policy: Policy,
    capacity: f64,
) -> Result<Solution, ModelError> {
    let groups = traffic.groups();
    let sizes = groups.iter().filter(|group| group.is_storable(capacity)).map(|group| group.size);
    let (least, most) = bounds(sizes);
    let (times, outcomes) = Default::default();
    let solution = Solution { times, window_time: 0.0, history_time: FOREVER, outcomes };
    let mut solver = Solver { traffic, policy, capacity, gates: Vec::new(), solution };
    if least == most || policy.stages() == 1 && policy.rules().gate() == 0 {
        solver.run(capacity / least)?;
    } else {
        // The meta-caches are sized by the number of entries, which depends on what they admit.
        let guess = capacity / (least * most).sqrt();
        fill_time(1.0, guess, |entries| Ok(entries / solver.run(entries)?.max(1e-9)))?;
    }
    let Solution { times, window_time, .. } = &solver.solution;
    let outlasted = matches!(times[..], [.., meta, _] if meta < *window_time);
    if outlasted && policy.rules().merges_bursts() {
        return Err(ModelError(format!(
            "{policy} has no steady state here: its window outlasts its history, so no key ever \
             qualifies; give it more history or a smaller window"
        )));
    }
    Ok(solver.solution)
}

fn bounds(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| {
        (least.min(value), most.max(value))
    })
}

struct Solver<'a> {
    traffic: &'a Traffic,
    policy: Policy,
    capacity: f64,
    gates: Vec<Gate>,
    solution: Solution,
}

impl Solver<'_> {
    /// Solves with meta-caches sized for `entries`, and gives the entries that result.
    fn run(&mut self, entries: f64) -> Result<f64, ModelError> {
        let groups = self.traffic.groups();
        self.gates = vec![Gate::open(); groups.len()];
        self.solution.times.clear();
        let pointers = (self.policy.rules().history() * entries).max(1.0);
        let requested = groups.iter().filter(|group| group.rate > 0.0);
        let roomy = pointers >= requested.map(|group| group.keys).sum();
        let mut guess = entries;
        if self.policy.stages() == 1 && self.policy.rules().gate() == 1 && !roomy {
            self.solution.history_time = fill_time(pointers, guess, |time| {
                Ok(groups.iter().map(|it| it.keys * self.traffic.key(it).age(time).min(1.0)).sum())
            })?;
        }
        for _ in 1..self.policy.stages() {
            self.solution.times.push(FOREVER);
            if !roomy {
                guess = fill_time(pointers, guess, |time| {
                    self.evaluate(time, 0.0);
                    let outcomes = groups.iter().zip(&self.solution.outcomes);
                    Ok(outcomes.map(|(group, outcome)| group.keys * outcome.main).sum())
                })?;
            }
            let (policy, times) = (self.policy, &self.solution.times);
            let stage = Stage { policy, times, window_time: 0.0, history_time: FOREVER };
            for (group, gate) in groups.iter().zip(&mut self.gates) {
                stage.pass(self.traffic.key(group), gate);
            }
        }
        self.solution.times.push(FOREVER);
        self.fill_real_cache(guess)?;
        Ok(self.stored(|_, outcome| outcome.main + outcome.window))
    }

    /// The window takes its share if it can fill it, and the main part takes the rest.
    fn fill_real_cache(&mut self, guess: f64) -> Result<(), ModelError> {
        let window = self.policy.rules().window() * self.capacity;
        let mut window_guess = guess * self.policy.rules().window();
        // Far beyond the main part's own time, too little is left for the window to resolve.
        // Only the search at the final time has to succeed.
        let mut search = Ok(window_guess);
        fill_time(self.capacity, guess, |time| {
            search = fill_time(window, window_guess, |window_time| {
                self.evaluate(time, window_time);
                Ok(self.stored(|group, outcome| group.size * outcome.window))
            });
            window_guess = *search.as_ref().unwrap_or(&window_guess);
            Ok(self.stored(|group, outcome| group.size * (outcome.main + outcome.window)))
        })?;
        search.map(drop)
    }

    /// The sum of `each` over the keys that are small enough for the real cache.
    fn stored(&self, each: impl Fn(&Group, &Outcome) -> f64) -> f64 {
        let outcomes = self.traffic.groups().iter().zip(&self.solution.outcomes);
        let storable = outcomes.filter(|(group, _)| group.is_storable(self.capacity));
        storable.map(|(group, outcome)| group.keys * each(group, outcome)).sum()
    }

    /// Works out every group's outcome in the newest stage, given its times.
    fn evaluate(&mut self, time: f64, window_time: f64) {
        let Solution { times, outcomes, history_time, .. } = &mut self.solution;
        times.pop();
        times.push(time);
        let stage = Stage { policy: self.policy, times, window_time, history_time: *history_time };
        let groups = self.traffic.groups();
        // The chain over RANDOM stages is costly, and smooth in the rate.
        let chained = self.policy.rules().order() == Order::Random && times.len() > 1;
        let table = self.traffic.common_shape().filter(|_| chained).and_then(|shape| {
            let (least, most) = bounds(groups.iter().map(|g| g.rate).filter(|&rate| rate > 0.0));
            let span = (least.ln(), most.ln());
            let pays = (span.1 - span.0) / random::STEP + 4.0 < groups.len() as f64;
            pays.then(|| random::tabulate(shape, span, times))
        });
        outcomes.clear();
        outcomes.extend(groups.iter().zip(&self.gates).map(|(group, gate)| {
            let key = self.traffic.key(group);
            match &table {
                _ if key.rate == 0.0 => Outcome::default(),
                Some(table) => {
                    stage.outcome(key, Split::from_odds(table.at(key.rate.ln()).exp()).below)
                }
                None => stage.outcome(key, stage.held(key, gate)),
            }
        }));
        self.solution.window_time = window_time;
    }
}
