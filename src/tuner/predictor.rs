//! [`Predictor`]: the estimator run on a stream of requests, with no cache.
//!
//! Sampled requests are passed to the estimator in batches. From time to time its tally of misses
//! is moved into one total that never fades, and advice is made from that total.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use super::Advice;
use super::advice::Basis;
use super::candidates::candidates;
use super::forecast::{Outcome, Period};
use super::steady::Measured;
use crate::estimator::{BATCH, Estimator, Event, EventKind, Fill, Task, is_heavy, is_sampled};
use crate::policy::{Objective, Search, Setting};
use crate::shard::NEVER;

/// The entries that the sample stands for. Off line, accuracy matters more than memory: a sample of
/// this size takes about 5 MB, and more with weights.
const SAMPLE_SIZE: f64 = 16_384.0;
/// The estimator is fitted to the length of the simulated cache once in this many batches.
const BATCHES_PER_FIT: u64 = 8;
/// The estimator's tally is moved into the total once in this many batches, long before its `f32`
/// sums lose precision.
const BATCHES_PER_TALLY: u64 = 1 << 13;

/// Predicts hit ratios from one pass over requests, with no cache and in bounded memory.
///
/// It is the estimator and the model that a [`Cache`](crate::Cache) uses. It assumes a cache
/// that starts empty and inserts on every miss, and it counts all requests alike.
///
/// ```
/// use checache::{Predictor, Setting};
///
/// let mut predictor = Predictor::new(1000, Setting::lru());
/// for key in (0..500).cycle().take(5000) {
///     predictor.request(key, 1);
/// }
/// let advice = predictor.advice();
/// assert_eq!(advice.current().map(|lru| lru.hit_ratio()), Some(0.9));
/// ```
pub struct Predictor {
    task: Task,
    estimator: Estimator,
    /// The sampled requests that wait for a full batch.
    pending: Vec<Event>,
    setting: Setting,
    capacity: u64,
    mean_weight: u64,
    hasher: ahash::RandomState,
    batches: u64,
    /// The number and the total weight of all requests since the last tally, sampled or not.
    untallied: (f64, f64),
    /// The sum of all tallies that were taken.
    outcome: Outcome,
}

impl Predictor {
    /// For a cache of `capacity` entries under `setting`.
    pub fn new(capacity: u64, setting: Setting) -> Self {
        Self::weighted(capacity, 1, setting)
    }

    /// For a cache of this total weight. `mean_weight` is that of a typical entry, and a rough one
    /// will do. If it is above 1, settings that go by weight are among the candidates, and the
    /// objective is [`Objective::Balanced`], as in a cache with weights.
    pub fn weighted(capacity: u64, mean_weight: u64, setting: Setting) -> Self {
        let objective = if mean_weight > 1 { Objective::Balanced } else { Objective::Requests };
        Self::start((capacity, mean_weight.max(1)), setting, objective)
    }

    /// Recommends for this objective, and forgets any requests so far. Requests have no costs here,
    /// so [`Objective::LoadTime`] is the same as [`Objective::Requests`].
    ///
    /// ```
    /// use checache::{Objective, Predictor, Setting};
    ///
    /// let mut predictor = Predictor::weighted(1000, 50, Setting::lru()).with_objective(Objective::Bytes);
    /// for (key, size) in [("page", 10), ("image", 80), ("page", 10)] {
    ///     predictor.request(key, size);
    /// }
    /// let bytes = predictor.advice().current().and_then(|lru| lru.byte_hit_ratio());
    /// assert_eq!(bytes.map(|ratio| (100.0 * ratio).round()), Some(10.0));
    /// ```
    #[must_use]
    pub fn with_objective(self, objective: Objective) -> Self {
        let objective =
            if objective == Objective::LoadTime { Objective::Requests } else { objective };
        Self::start((self.capacity, self.mean_weight), self.setting, objective)
    }

    fn start((capacity, mean_weight): (u64, u64), setting: Setting, objective: Objective) -> Self {
        let candidates = candidates(mean_weight > 1, objective, 0.0);
        let (weighted, write_cost, to_idle, sample_size) = (true, 0.0, NEVER, SAMPLE_SIZE);
        let task = Task {
            candidates,
            weighted,
            objective,
            write_cost,
            to_idle,
            keeps_expired: false,
            pooled: false,
            sample_size,
            overhead: 0,
            most_entries: f64::MAX,
        };
        let effective = if mean_weight > 1 { setting } else { setting.among_equals() };
        Self {
            task,
            estimator: Estimator::new(task, effective, Fill { capacity, len: 0, weight: 0 }, 0),
            pending: Vec::new(),
            setting,
            capacity,
            mean_weight,
            hasher: ahash::RandomState::with_seeds(1, 2, 3, 4),
            batches: 0,
            untallied: (0.0, 0.0),
            outcome: Outcome::new(&task),
        }
    }

    /// Observes one request. Without weights, `weight` is 1.
    pub fn request(&mut self, key: impl Hash, weight: u64) {
        let hash = self.hasher.hash_one(key);
        self.untallied = (self.untallied.0 + 1.0, self.untallied.1 + weight.max(1) as f64);
        let (threshold, slope) = self.estimator.thresholds();
        if is_sampled(hash, threshold) || is_heavy(hash, weight, slope) {
            self.pending.push(Event::new(hash, EventKind::Served, weight));
            if self.pending.len() == BATCH {
                self.observe_pending();
            }
        }
    }

    fn observe_pending(&mut self) {
        self.estimator.observe_all(&self.pending);
        self.pending.clear();
        if self.batches % BATCHES_PER_FIT == 0 {
            let len = self.estimator.length() as u64;
            let weight = len.saturating_mul(self.mean_weight).min(self.capacity);
            self.estimator.fit(Fill { capacity: self.capacity, len, weight });
        }
        self.batches += 1;
        if self.batches % BATCHES_PER_TALLY == 0 {
            self.take_tally();
        }
    }

    fn take_tally(&mut self) {
        let (requests, weight) = std::mem::take(&mut self.untallied);
        self.outcome.fade_in(1.0, &Period { tally: &self.estimator.tally, requests, weight });
        self.estimator.end_period(requests);
    }

    /// The predictions for all the requests so far. There are none until a key was sampled.
    pub fn advice(&mut self) -> Advice {
        self.observe_pending();
        self.take_tally();
        let Self { task, outcome, .. } = &*self;
        let basis = (outcome.tally.observed > 0.0).then(|| Basis {
            task,
            outcome,
            capacity: self.capacity,
            better: Some(outcome.best(task, Search::Family)),
            times: self.estimator.characteristic_times(),
        });
        let (mut advice, rates) = (Advice::new(self.setting, basis), self.estimator.rates.clone());
        let (capacity, rates, hot_keys) = (self.capacity, Arc::new(rates), Vec::new());
        advice.measured = Some(Measured { task: *task, capacity, rates, hot_keys });
        advice
    }
}

impl fmt::Debug for Predictor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Predictor")
            .field("setting", &format_args!("{}", self.setting))
            .field("requests", &(self.outcome.requests + self.untallied.0))
            .finish_non_exhaustive()
    }
}
