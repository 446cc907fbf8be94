//! Sweeps over the caches until their times and hit probabilities agree with one another.
//!
//! One sweep is enough when nothing depends on a later cache. Cycles and LCD need a fixed point.

use super::Approximation;
use super::plan::Plan;
use super::replication::Rule;
use super::stream::{Gap, Rates, Stream};
use super::timer::{Input, Timer};
use crate::model::error::ModelError;
use crate::model::root::{FOREVER, fill_time};
use crate::model::traffic::{Group, Split};

/// The change in any cache's hit ratio or share of hits below which a sweep is the last.
const TOLERANCE: f64 = 1e-6;
/// A link keeps at least this rate, so that its hit probability has a limit and not 0/0.
const TRICKLE: f64 = 1e-300;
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
                change = self.update(cache, pace)?.max(change);
            }
            if std::env::var_os("DBG").is_some() { eprintln!("{pace} {change} {:?}", self.times); }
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
        let mut inputs: Vec<Input> = Vec::new();
        for group in 0..self.groups.len() {
            self.senders[at][group].admits = self.admits(at, group);
            for &link in &cache.inputs {
                inputs.push((self.stream(link, group), self.plan.links[link].count / cache.count));
            }
        }
        let (mut looks, mut hits) = (Vec::new(), Vec::new());
        let (groups, copies_down) = (self.groups, self.rule == Rule::Down);
        let timers: Vec<Timer> = (inputs.chunks(cache.inputs.len()).zip(&self.senders[at]))
            .map(|(inputs, sender)| Timer { inputs, admits: sender.admits, copies_down })
            .collect();
        let storable = || groups.iter().zip(&timers).filter(|(g, _)| g.is_storable(cache.capacity));
        let all: f64 = storable().map(|(group, _)| group.keys * group.size).sum();
        let time = if all <= cache.capacity && cache.capacity > 0.0 {
            FOREVER
        } else {
            fill_time(cache.capacity, self.times[at], |time| {
                let mut presence = |timer: &Timer| timer.run(time, &mut looks, &mut hits).presence;
                Ok(storable().map(|(group, timer)| group.keys * group.size * presence(timer)).sum())
            })?
        };
        self.times[at] = time;

        let (mut moved, mut requests) = (0.0, 0.0);
        for (index, (group, timer)) in groups.iter().zip(&timers).enumerate() {
            let time = if group.is_storable(cache.capacity) { time } else { 0.0 };
            let sender = &mut self.senders[at][index];
            sender.after_miss = timer.run(time, &mut looks, &mut hits).after_miss;
            let silences = timer.inputs.iter().map(|(stream, _)| stream.silence());
            sender.knee = silences.fold(FOREVER, f64::min).max(time);
            sender.misses = 0.0;
            for ((&link, (stream, count)), hit) in cache.inputs.iter().zip(timer.inputs).zip(&hits) {
                let (flow, rate) = (&mut self.flows[link][index], count * stream.rates.mean);
                let assumed = if copies_down { flow.kept } else { flow.hit.below };
                moved += group.keys * rate * (hit.below - assumed).abs();
                requests += group.keys * rate;
                if copies_down {
                    flow.hit = *hit;
                    flow.kept += pace * (hit.below.min(1.0) - flow.kept);
                } else {
                    flow.hit = hit.mix(pace, flow.hit);
                }
                sender.misses += rate * flow.hit.above;
            }
        }
        let change = moved / (requests + 1e-6);
        if change.is_nan() {
            return Err(ModelError("the network's fixed point did not converge: it is NaN".into()));
        }
        Ok(change)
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
