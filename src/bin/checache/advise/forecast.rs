//! The model's hit ratios for a trace, at many capacities, from one pass and with no cache.

use anyhow::Context;
use checache::trace::read::ReadError;
use checache::{Advice, Policy, Prediction, Predictor, Setting, SteadyState};
use rayon::prelude::*;

use super::census::Census;
use super::expiry::Trial;
use super::ratios::Ratios;
use crate::goal::Goal;
use crate::output;
use crate::trace::{BATCH, Batch, Buffer, Trace};

/// These take 16 MiB, and their times as much again.
const HEAD_REQUESTS: usize = 1 << 20;

/// The start of a trace. It is held back because predictors must know their capacity and the
/// typical size before the first request, and a stream cannot be read twice.
pub struct Head {
    buffer: Buffer,
    pub census: Census,
    pub goal: Goal,
}

impl Head {
    pub fn read(trace: &mut Trace, goal: Goal) -> Result<Self, ReadError> {
        let (mut buffer, mut census) = (Buffer::default(), Census::new(goal.ttl));
        trace.fill(&mut buffer, HEAD_REQUESTS)?;
        trace.progress.finish_and_clear();
        census.feed(buffer.batch());
        Ok(Self { buffer, census, goal })
    }

    pub fn batch(&self) -> Batch<'_> {
        self.buffer.batch()
    }

    pub fn is_whole_trace(&self) -> bool {
        self.batch().requests.len() < HEAD_REQUESTS
    }

    /// Hands all of it to `consume`, under a progress bar.
    fn in_batches(&self, mut consume: impl FnMut(Batch)) {
        let mut rest = self.batch();
        let progress = output::progress("predicting", Some(rest.requests.len() as u64));
        while !rest.requests.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(BATCH.min(rest.requests.len()));
            consume(batch);
            progress.inc(batch.requests.len() as u64);
        }
    }
}

/// A setting, and the hit ratios expected of it.
#[derive(Clone, Copy)]
pub struct Expected {
    pub setting: Setting,
    pub ratios: Ratios,
}

/// The predictors for some capacities and policies.
pub struct Forecast {
    pub census: Census,
    pub goal: Goal,
    /// The settings that every predictor tracks.
    candidates: Vec<Setting>,
    predictors: Vec<(u64, Setting, Predictor)>,
    /// With a time to live: the setting that stands for a policy at a capacity, and its trial.
    picks: Vec<(u64, Policy, Setting)>,
    trials: Vec<Trial>,
}

/// The setting of the predictor that answers for a policy. LRU's answers for every candidate.
fn host(policy: Policy, candidates: &[Setting]) -> Setting {
    policy.setting().filter(|setting| !candidates.contains(setting)).unwrap_or(Setting::lru())
}

impl Forecast {
    /// The forecast after the head of the trace.
    pub fn new(head: &Head, capacities: &[u64], policies: &[Policy]) -> anyhow::Result<Self> {
        let mean_size = head.census.mean_size().round() as u64;
        let predictor = |capacity, setting| {
            Predictor::weighted(capacity, mean_size, setting).with_objective(head.goal.objective)
        };
        let mut probe = predictor(mean_size, Setting::lru());
        probe.request(0, mean_size);
        let candidates: Vec<_> =
            probe.advice().candidates().iter().map(Prediction::setting).collect();
        let mut predictors: Vec<(u64, Setting, Predictor)> = Vec::new();
        for setting in policies.iter().map(|&policy| host(policy, &candidates)) {
            for &capacity in capacities.iter().filter(|&&capacity| capacity > 0) {
                if !predictors.iter().any(|it| (it.0, it.1) == (capacity, setting)) {
                    predictors.push((capacity, setting, predictor(capacity, setting)));
                }
            }
        }
        let (census, goal) = (Census::new(head.goal.ttl), head.goal);
        let mut forecast =
            Self { census, goal, candidates, predictors, picks: Vec::new(), trials: Vec::new() };
        head.in_batches(|batch| forecast.feed(batch));
        if goal.ttl.is_some() {
            forecast.start_trials(head, capacities)?;
        }
        Ok(forecast)
    }

    /// Tries the settings that suit the head of the trace. A capacity that holds all of the head
    /// gets those of the one before.
    fn start_trials(&mut self, head: &Head, capacities: &[u64]) -> anyhow::Result<()> {
        for policy in [Setting::lru().into(), Policy::auto(), Policy::auto_k(), Policy::auto_q()] {
            let mut setting = Setting::lru();
            for &capacity in capacities.iter().filter(|&&capacity| capacity > 0) {
                if capacity < head.census.footprint() {
                    setting = self.predicted(capacity, policy)?.setting;
                }
                self.picks.push((capacity, policy, setting));
                if !self.trials.iter().any(|it| (it.capacity, it.setting) == (capacity, setting)) {
                    let plan = self.goal.plan(capacity);
                    self.trials.push(Trial::new(plan, setting, head.census.typical_size())?);
                }
            }
        }
        head.in_batches(|batch| self.trials.par_iter_mut().for_each(|trial| trial.feed(batch)));
        Ok(())
    }

    pub fn feed(&mut self, batch: Batch) {
        let predict = |(_, _, predictor): &mut (_, _, Predictor)| {
            batch.requests.iter().for_each(|request| predictor.request(request.key, request.size));
        };
        rayon::join(
            || self.predictors.par_iter_mut().with_max_len(1).for_each(predict),
            || self.census.feed(batch),
        );
        self.trials.par_iter_mut().for_each(|trial| trial.feed(batch));
    }

    /// What the requests so far would give. A policy that tunes gets its best candidate's figure.
    pub fn expect(&mut self, capacity: u64, policy: Policy) -> anyhow::Result<Expected> {
        let ceiling = self.census.ceiling();
        // With room for every key all policies are alike, and a predictor's sample is too thin.
        if capacity == 0 || capacity >= self.census.footprint() {
            let setting = policy.setting().unwrap_or(Setting::lru());
            let ratios = if capacity == 0 { ceiling.at_most(Ratios::ZERO) } else { ceiling };
            return Ok(Expected { setting, ratios });
        }
        let pick = self.picks.iter().find(|pick| (pick.0, pick.1) == (capacity, policy));
        let is_picked =
            |it: &&Trial| pick.is_some_and(|pick| (pick.0, pick.2) == (it.capacity, it.setting));
        let Expected { setting, ratios } = match self.trials.iter().find(is_picked) {
            Some(trial) => Expected { setting: trial.setting, ratios: trial.ratios(&self.census) },
            None => self.predicted(capacity, policy)?,
        };
        Ok(Expected { setting, ratios: ratios.at_most(ceiling) })
    }

    fn advice(&mut self, capacity: u64, host: Setting) -> Option<Advice> {
        Some(self.predictors.iter_mut().find(|it| (it.0, it.1) == (capacity, host))?.2.advice())
    }

    fn predicted(&mut self, capacity: u64, policy: Policy) -> anyhow::Result<Expected> {
        let prediction =
            self.advice(capacity, host(policy, &self.candidates)).and_then(|it| pick(&it, policy));
        let prediction = prediction.with_context(|| {
            format!("the trace has too few keys to predict for a capacity of {capacity}; replay it")
        })?;
        let ratios =
            Ratios { requests: prediction.hit_ratio(), bytes: prediction.byte_hit_ratio() };
        Ok(Expected { setting: prediction.setting(), ratios })
    }

    /// What the closed formulas say of LRU and the pure settings. They know nothing of expiry.
    pub fn steady_state(&mut self, capacity: u64) -> Option<SteadyState> {
        let applies = capacity < self.census.footprint() && self.goal.ttl.is_none();
        self.advice(capacity, Setting::lru()).filter(|_| applies)?.steady_state()
    }

    /// How many requests a key outlasts under LRU, unless it is requested again or expires.
    pub fn characteristic_time(&mut self, capacity: u64) -> Option<f64> {
        let evicts = capacity < self.census.footprint();
        self.advice(capacity, Setting::lru()).filter(|_| evicts)?.characteristic_time(1)
    }
}

fn pick(advice: &Advice, policy: Policy) -> Option<Prediction> {
    match policy.setting() {
        Some(setting) if setting == advice.setting() => advice.current(),
        Some(setting) => advice.candidates().iter().find(|it| it.setting() == setting).copied(),
        None if policy == Policy::auto_k() => advice.best_k(),
        None if policy == Policy::auto_q() => advice.best_q(),
        None => advice.recommended(),
    }
}
