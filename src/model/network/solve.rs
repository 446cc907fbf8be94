//! Sweeps over the caches until their times and hit probabilities agree with one another.
//!
//! One sweep is enough when nothing depends on a later cache. Cycles and LCD need a fixed point.

use super::Approximation;
use super::plan::Plan;
use super::replication::Rule;
use super::stream::{Gap, Rates, Stream};
use super::timer::{Input, Scratch, Timer};
use crate::model::error::ModelError;
use crate::model::root::{FOREVER, fill_time};
use crate::model::traffic::{Group, Split};

/// The mean change in a cache's hit ratio below which a sweep is the last.
const TOLERANCE: f64 = 1e-6;
/// A link keeps at least this rate, so that its hit probability has a limit and not 0/0.
const TRICKLE: f64 = 1e-300;
/// A cache with a smaller share of the requests need not settle as closely.
const LEAST_TRAFFIC: f64 = 1e-6;
/// Bounds memory at a few hundred megabytes.
const MAX_CELLS: usize = 20_000_000;

/// One group of keys in one kind of cache.
#[derive(Clone, Copy)]
struct Sender {
    admits: f64,
    /// The rate of a key's misses.
    misses: f64,
    /// How long no miss can follow one that left a copy.
    knee: f64,
    after_miss: Gap,
}

/// One group of keys on one kind of link.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    /// The rate of a key's requests on one such link.
    pub rate: f64,
    /// Their share of the sender's misses.
    share: f64,
    /// The chances of a hit (below) and a miss (above) at the link's end.
    pub hit: Split,
    /// The probability that the sender keeps a copy. Under LCD it follows that of a hit.
    kept: f64,
}

impl Flow {
    /// Moves this part of the way to a new hit probability, and gives the whole distance.
    fn approach(&mut self, hit: Split, rule: Rule, pace: f64) -> f64 {
        if rule == Rule::Down {
            // Only what flows back lags, so that each stream agrees with its own rate.
            let distance = hit.below.min(1.0) - self.kept;
            (self.hit, self.kept) = (hit, self.kept + pace * distance);
            distance.abs()
        } else {
            let distance = hit.below - self.hit.below;
            self.hit = hit.mix(pace, self.hit);
            distance.abs()
        }
    }
}

/// Tables are indexed by kind, and then by group.
pub(super) struct Solver<'a> {
    plan: &'a Plan,
    groups: &'a [Group],
    rule: Rule,
    approximation: Approximation,
    pub times: Vec<f64>,
    pub flows: Vec<Vec<Flow>>,
    senders: Vec<Vec<Sender>>,
    /// The probability that a request misses in every cache before a step.
    passes: Vec<Vec<f64>>,
}

impl<'a> Solver<'a> {
    pub fn new(
        plan: &'a Plan,
        groups: &'a [Group],
        rule: Rule,
        approximation: Approximation,
    ) -> Result<Self, ModelError> {
        let kinds = plan.steps.len() + 4 * (plan.links.len() + plan.caches.len());
        if kinds * groups.len() > MAX_CELLS {
            return Err(ModelError(format!(
                "{} different paths are too many for the model; limit the hops, or make more of \
                 the caches alike",
                plan.steps.len()
            )));
        }
        // Under LCD a start from no hits would be a start from no copies.
        let kept = if let Rule::Chance(q) = rule { q } else { 0.5 };
        let flow = Flow { rate: 0.0, share: 1.0, hit: Split::NONE, kept };
        let sender = Sender { admits: 1.0, misses: 0.0, knee: 0.0, after_miss: Gap::LONG };
        Ok(Self {
            plan,
            groups,
            rule,
            approximation,
            times: plan.caches.iter().map(|cache| cache.capacity).collect(),
            flows: vec![vec![flow; groups.len()]; plan.links.len()],
            senders: vec![vec![sender; groups.len()]; plan.caches.len()],
            passes: vec![vec![1.0; groups.len()]; plan.steps.len()],
        })
    }

    pub fn converge(&mut self, max_sweeps: u32) -> Result<(), ModelError> {
        let (mut pace, mut before) = (1.0_f64, f64::INFINITY);
        for _ in 0..max_sweeps {
            let mut change = 0.0;
            for cache in 0..self.plan.caches.len() {
                change += self.update(cache, pace)? / self.plan.caches.len() as f64;
            }
            if change < TOLERANCE {
                return Ok(());
            }
            // Shorter strides calm an oscillation.
            pace = (pace * if change < before { 1.1 } else { 0.7 }).clamp(0.1, 1.0);
            before = change;
        }
        Err(ModelError(format!(
            "the network's fixed point did not converge: after {max_sweeps} sweeps a hit ratio \
             still moved by {before:.1e}"
        )))
    }

    /// Solves one cache for its neighbours as they stand, and moves its hit probabilities this
    /// part of the way there. Gives the size of the whole way.
    fn update(&mut self, at: usize, pace: f64) -> Result<f64, ModelError> {
        let cache = &self.plan.caches[at];
        if cache.inputs.is_empty() {
            self.times[at] = if cache.capacity > 0.0 { FOREVER } else { 0.0 };
            return Ok(0.0);
        }
        let overlaps: Vec<_> = cache.inputs.iter().map(|&link| self.overlaps(link)).collect();
        let mut inputs = Vec::new();
        for group in 0..self.groups.len() {
            self.senders[at][group].admits = self.admits(at, group);
            for (&link, overlaps) in cache.inputs.iter().zip(&overlaps) {
                let count = self.plan.links[link].count / cache.count;
                inputs.push(Input { stream: self.stream(link, group), count, overlaps });
            }
        }
        let timers: Vec<Timer> = (inputs.chunks(cache.inputs.len()).zip(&self.senders[at]))
            .map(|(inputs, sender)| Timer { inputs, admits: sender.admits, rule: self.rule })
            .collect();
        self.times[at] = self.characteristic_time(at, &timers)?;
        Ok(self.record(at, &timers, pace))
    }

    fn characteristic_time(&self, at: usize, timers: &[Timer]) -> Result<f64, ModelError> {
        let (capacity, mut scratch) = (self.plan.caches[at].capacity, Scratch::default());
        let storable = self.groups.iter().zip(timers).filter(|(g, _)| g.is_storable(capacity));
        let sized = || storable.clone().map(|(group, timer)| (group.keys * group.size, timer));
        if capacity > 0.0 && sized().map(|(size, _)| size).sum::<f64>() <= capacity {
            return Ok(FOREVER);
        }
        fill_time(capacity, self.times[at], |time| {
            Ok(sized().map(|(size, timer)| size * timer.run(time, &mut scratch).presence).sum())
        })
    }

    /// Stores what a cache does with its time, and gives the change in its hit probabilities.
    fn record(&mut self, at: usize, timers: &[Timer], pace: f64) -> f64 {
        let (cache, mut scratch) = (&self.plan.caches[at], Scratch::default());
        let (mut moved, mut requests) = (0.0, LEAST_TRAFFIC);
        for (index, (group, timer)) in self.groups.iter().zip(timers).enumerate() {
            let time = if group.is_storable(cache.capacity) { self.times[at] } else { 0.0 };
            let sender = &mut self.senders[at][index];
            sender.after_miss = timer.run(time, &mut scratch).after_miss;
            let silences = timer.inputs.iter().map(|input| input.stream.silence());
            sender.knee = silences.fold(FOREVER, f64::min).max(time);
            sender.misses = 0.0;
            for ((&link, input), &hit) in cache.inputs.iter().zip(timer.inputs).zip(&scratch.hits) {
                let (flow, rate) =
                    (&mut self.flows[link][index], input.count * input.stream.rates.mean);
                moved += group.keys * rate * flow.approach(hit, self.rule, pace);
                requests += group.keys * rate;
                sender.misses += rate * flow.hit.above;
            }
        }
        moved / requests
    }

    fn overlaps(&self, link: usize) -> Vec<(f64, f64, f64)> {
        let overlaps = self.plan.links[link].overlaps.iter();
        let refined = overlaps.filter(|_| self.approximation == Approximation::Refined);
        refined.map(|overlap| (overlap.before, overlap.after, self.times[overlap.cache])).collect()
    }

    /// The probability that a miss leaves a copy in a cache.
    fn admits(&self, at: usize, group: usize) -> f64 {
        let Rule::Chance(q) = self.rule else {
            let cache = &self.plan.caches[at];
            let (mut routed, mut found) = (0.0, 0.0);
            for &link in &cache.outputs {
                let flow = self.flows[link][group];
                let share = flow.share * self.plan.links[link].count / cache.count;
                (routed, found) = (routed + share, found + share * flow.kept);
            }
            // The origin always hits.
            let origin = if routed < 1.0 - 1e-9 { 1.0 - routed } else { 0.0 };
            return (found + origin) / (routed + origin);
        };
        q
    }

    /// Brings a link's flow up to date with the caches before it, and describes it.
    fn stream(&mut self, at: usize, group: usize) -> Stream {
        let (link, mut reach, mut peak) = (&self.plan.links[at], 0.0, 0.0_f64);
        for &index in &link.steps {
            let step = &self.plan.steps[index];
            if let Some(parent) = step.parent {
                let miss = self.flows[self.plan.steps[parent].link][group].hit.above;
                self.passes[index][group] = self.passes[parent][group] * miss;
            }
            reach += step.reach * self.passes[index][group];
            peak += step.reach * self.groups[group].rate / link.count;
        }
        let flow = &mut self.flows[at][group];
        flow.rate = self.groups[group].rate * reach / link.count;
        let rates = Rates { mean: flow.rate.max(TRICKLE), peak: peak.max(TRICKLE) };
        let kept = flow.kept;
        let Some(from) = link.from else { return Stream::poisson(rates, kept) };
        let sender = self.senders[from][group];
        flow.share = (rates.mean / sender.misses.max(TRICKLE)).min(1.0);
        if self.approximation == Approximation::Poisson {
            return Stream::poisson(rates, kept);
        }
        let open = sender.after_miss.thinned(flow.share, sender.admits);
        Stream::misses(rates, kept, sender.knee, open)
    }
}
