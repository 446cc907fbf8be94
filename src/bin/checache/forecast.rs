//! The model's hit ratios for a trace, at many capacities, from one pass and with no cache.

use std::sync::LazyLock;

use anyhow::Context;
use checache::trace::Request;
use checache::trace::read::{ReadError, Reader};
use checache::{Advice, Policy, Prediction, Predictor, Setting};
use rayon::prelude::*;

use crate::census::Census;
use crate::input::BATCH;
use crate::output;

/// These take 16 MiB.
const HEAD_REQUESTS: usize = 1 << 20;

/// The start of a trace. It is held back because predictors must know their capacity and the
/// typical size before the first request, and a stream cannot be read twice.
pub struct Head {
    pub requests: Vec<Request>,
    pub census: Census,
}

impl Head {
    pub fn read(reader: &mut Reader) -> Result<Self, ReadError> {
        let requests = reader.take(HEAD_REQUESTS).collect::<Result<Vec<_>, _>>()?;
        let mut census = Census::default();
        census.feed(&requests);
        Ok(Self { requests, census })
    }

    pub fn is_whole_trace(&self) -> bool {
        self.requests.len() < HEAD_REQUESTS
    }
}

/// A setting, and the hit ratio expected of it.
#[derive(Clone, Copy)]
pub struct Expected {
    pub setting: Setting,
    pub hit_ratio: f64,
}

/// The predictors for some capacities and policies.
pub struct Forecast {
    pub census: Census,
    predictors: Vec<(u64, Setting, Predictor)>,
}

/// The settings that every predictor tracks, as its advice lists them.
static CANDIDATES: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    let mut probe = Predictor::new(1, Setting::lru());
    probe.request(0, 1);
    probe.advice().candidates().iter().map(Prediction::setting).collect()
});

/// The setting of the predictor that answers for a policy. LRU's answers for every candidate.
fn host(policy: Policy) -> Setting {
    policy.setting().filter(|setting| !CANDIDATES.contains(setting)).unwrap_or(Setting::lru())
}

impl Forecast {
    /// The forecast after the head of the trace.
    pub fn new(head: &Head, capacities: &[u64], policies: &[Policy]) -> Self {
        let mean_size = head.census.mean_size().round() as u64;
        let mut predictors: Vec<(u64, Setting, Predictor)> = Vec::new();
        for setting in policies.iter().copied().map(host) {
            for &capacity in capacities.iter().filter(|&&capacity| capacity > 0) {
                if !predictors.iter().any(|it| (it.0, it.1) == (capacity, setting)) {
                    let predictor = Predictor::weighted(capacity, mean_size, setting);
                    predictors.push((capacity, setting, predictor));
                }
            }
        }
        let mut forecast = Self { census: Census::default(), predictors };
        let progress = output::progress("predicting", Some(head.requests.len() as u64));
        for batch in head.requests.chunks(BATCH) {
            forecast.feed(batch);
            progress.inc(batch.len() as u64);
        }
        forecast
    }

    pub fn feed(&mut self, requests: &[Request]) {
        let predict = |(_, _, predictor): &mut (_, _, Predictor)| {
            requests.iter().for_each(|request| predictor.request(request.key, request.size));
        };
        rayon::join(
            || self.predictors.par_iter_mut().with_max_len(1).for_each(predict),
            || self.census.feed(requests),
        );
    }

    /// What the requests so far would give. A policy that tunes gets its best candidate's figure.
    pub fn expect(&mut self, capacity: u64, policy: Policy) -> anyhow::Result<Expected> {
        let ceiling = self.census.ceiling();
        // With room for every key all policies are alike, and a predictor's sample is too thin.
        if capacity == 0 || capacity >= self.census.footprint() {
            let setting = policy.setting().unwrap_or(Setting::lru());
            return Ok(Expected { setting, hit_ratio: if capacity == 0 { 0.0 } else { ceiling } });
        }
        let host = host(policy);
        let predictor = self.predictors.iter_mut().find(|it| (it.0, it.1) == (capacity, host));
        let prediction =
            predictor.and_then(|it| pick(&it.2.advice(), policy)).with_context(|| {
                format!(
                    "the trace has too few keys to predict for a capacity of {capacity}; replay it"
                )
            })?;
        Ok(Expected {
            setting: prediction.setting(),
            hit_ratio: prediction.hit_ratio().min(ceiling),
        })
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
