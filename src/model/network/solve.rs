//! Sweeps over the caches until their times and hit probabilities agree with one another.
//!
//! When nothing depends on a later cache, the second sweep only confirms the first. Cycles and LCD
//! need a fixed point.

use super::anderson::Anderson;
use super::approximation::Approximation;
use super::plan::{Link, Plan};
use super::replication::Rule;
use super::stream::{Gap, Rates, Stream};
use super::timer::{Input, Scratch, Timer};
use crate::model::error::ModelError;
use crate::model::root::{FOREVER, fill_time};
use crate::model::traffic::{Group, Split};

/// The mean change in a link's hit ratio below which a sweep is the last.
const TOLERANCE: f64 = 1e-6;
/// After this many sweeps with no progress, the iteration starts afresh with shorter steps.
const PATIENCE: u32 = 12;
/// A link keeps at least this rate, so that its hit probability has a limit and not 0/0.
const TRICKLE: f64 = 1e-300;
/// A link with a smaller share of the requests need not settle as closely.
const LEAST_TRAFFIC: f64 = 1e-6;
/// Bounds memory at a few hundred megabytes.
const MAX_CELLS: usize = 50_000_000;

/// One group of keys in one kind of cache.
#[derive(Clone, Copy)]
struct Sender {
    admits: f64,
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
    /// Sets the hit probability that the next sweep starts from.
    fn assume(&mut self, hit: f64, rule: Rule) {
        self.hit = Split { below: hit, above: (self.hit.above + (self.hit.below - hit)).max(0.0) };
        if rule == Rule::Down {
            self.kept = hit;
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
        let kinds = plan.steps.len() + 32 * plan.links.len();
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
        let sender = Sender { admits: 1.0, knee: 0.0, after_miss: Gap::LONG };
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
        let (mut anderson, mut pace) = (Anderson::default(), 1.0_f64);
        let (mut change, mut least, mut stalled) = (0.0, f64::INFINITY, 0);
        for sweep in 0..max_sweeps {
            let before = self.unknowns();
            // In a mesh, a path's rates would otherwise lag behind hits that have settled.
            for step in 0..self.plan.steps.len() {
                (0..self.groups.len()).for_each(|group| self.follow(step, group));
            }
            (0..self.plan.caches.len()).try_for_each(|cache| self.update(cache))?;
            let (mut after, weights) = (self.unknowns(), self.weights());
            let moves = || after.iter().zip(&before).map(|(a, b)| a - b).zip(&weights);
            change = moves().map(|(moved, weight)| moved.abs() * weight).sum();
            if change < TOLERANCE {
                return Ok(());
            } else if sweep == 0 {
                continue;
            }
            (least, stalled) =
                if change < 0.9 * least { (change, 0) } else { (least, stalled + 1) };
            if stalled == PATIENCE {
                (anderson, least) = (Anderson::default(), f64::INFINITY);
                pace = if pace > 0.1 { pace / 2.0 } else { 1.0 };
            }
            let residual = moves().map(|(moved, weight)| moved * weight.sqrt()).collect();
            after.iter_mut().zip(before).for_each(|(a, b)| *a = pace * *a + (1.0 - pace) * b);
            let blend = anderson.next(after.clone(), residual);
            for (flow, (plain, blend)) in
                self.flows.iter_mut().flatten().zip(after.into_iter().zip(blend))
            {
                // A probability near 0 or 1 stays near it.
                let leeway = plain.min(1.0 - plain) / 2.0;
                flow.assume(blend.max(plain - leeway).min(plain + leeway), self.rule);
            }
        }
        Err(ModelError(format!(
            "the network's fixed point did not converge: after {max_sweeps} sweeps the hit ratios \
             still moved by {change:.1e}"
        )))
    }

    /// The hit probabilities that a sweep reads before it writes them.
    fn unknowns(&self) -> Vec<f64> {
        let unknown =
            |flow: &Flow| if self.rule == Rule::Down { flow.kept } else { flow.hit.below };
        self.flows.iter().flatten().map(unknown).collect()
    }

    /// Each unknown's share of the requests on its link, over the number of links.
    fn weights(&self) -> Vec<f64> {
        let mut weights = Vec::new();
        for flows in &self.flows {
            let rates = self.groups.iter().zip(flows).map(|(group, flow)| group.keys * flow.rate);
            let total = (rates.clone().sum::<f64>() + LEAST_TRAFFIC) * self.flows.len() as f64;
            weights.extend(rates.map(|rate| rate / total));
        }
        weights
    }

    /// Solves one cache for its neighbours as they stand.
    fn update(&mut self, at: usize) -> Result<(), ModelError> {
        let cache = &self.plan.caches[at];
        if cache.inputs.is_empty() {
            self.times[at] = if cache.capacity > 0.0 { FOREVER } else { 0.0 };
            return Ok(());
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
        self.record(at, &timers);
        Ok(())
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

    /// Stores what a cache does with its time.
    fn record(&mut self, at: usize, timers: &[Timer]) {
        let (cache, mut scratch) = (&self.plan.caches[at], Scratch::default());
        for (index, (group, timer)) in self.groups.iter().zip(timers).enumerate() {
            let time = if group.is_storable(cache.capacity) { self.times[at] } else { 0.0 };
            let sender = &mut self.senders[at][index];
            sender.after_miss = timer.run(time, &mut scratch).after_miss;
            let silences = timer.inputs.iter().map(|input| input.stream.silence());
            sender.knee = silences.fold(FOREVER, f64::min).max(time);
            for (&link, &hit) in cache.inputs.iter().zip(&scratch.hits) {
                let flow = &mut self.flows[link][index];
                flow.hit = Split { below: hit.below.min(1.0), ..hit };
                flow.assume(flow.hit.below, self.rule);
            }
        }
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

    /// The share of a cache's misses that take one link out of it.
    fn share(&self, from: usize, link: &Link, group: usize) -> f64 {
        // The share has a limit where a cache stops missing.
        let miss = |link: usize| self.flows[link][group].hit.above.max(1e-100);
        let inputs = self.plan.caches[from].inputs.iter();
        let steps = inputs.flat_map(|&input| &self.plan.links[input].steps);
        let misses = |at: usize| self.passes[at][group] * miss(self.plan.steps[at].link);
        let all: f64 = steps.map(|&at| self.plan.steps[at].reach * misses(at)).sum();
        let steps = link.steps.iter().map(|&at| &self.plan.steps[at]);
        let own: f64 = steps.filter_map(|step| Some(step.reach * misses(step.parent?))).sum();
        (own / link.count / (all / self.plan.caches[from].count)).min(1.0)
    }

    /// Whether a cache with room gets requests and never a copy.
    pub fn is_starved(&self, at: usize) -> bool {
        let cache = &self.plan.caches[at];
        let is_asked = |&link: &usize| self.flows[link].iter().any(|flow| flow.rate > 1e-100);
        let admits_none = self.senders[at].iter().all(|sender| sender.admits == 0.0);
        cache.capacity > 0.0 && admits_none && cache.inputs.iter().any(is_asked)
    }

    /// Brings the chance of reaching a step up to date with the step before it.
    fn follow(&mut self, step: usize, group: usize) {
        if let Some(parent) = self.plan.steps[step].parent {
            let miss = self.flows[self.plan.steps[parent].link][group].hit.above;
            self.passes[step][group] = self.passes[parent][group] * miss;
        }
    }

    /// Brings a link's flow up to date with the caches before it, and describes it.
    fn stream(&mut self, at: usize, group: usize) -> Stream {
        let (link, mut reach, mut peak) = (&self.plan.links[at], 0.0, 0.0_f64);
        for &index in &link.steps {
            let step = &self.plan.steps[index];
            self.follow(index, group);
            reach += step.reach * self.passes[index][group];
            peak += step.reach * self.groups[group].rate / link.count;
        }
        let flow = &mut self.flows[at][group];
        flow.rate = self.groups[group].rate * reach / link.count;
        let rates = Rates { mean: flow.rate.max(TRICKLE), peak: peak.max(TRICKLE) };
        let kept = flow.kept;
        let Some(from) = link.from else { return Stream::poisson(rates, kept) };
        let sender = self.senders[from][group];
        let share = self.share(from, link, group);
        self.flows[at][group].share = share;
        if self.approximation == Approximation::Poisson {
            return Stream::poisson(rates, kept);
        }
        let open = sender.after_miss.thinned(share, sender.admits);
        Stream::misses(rates, kept, sender.knee, open)
    }
}
