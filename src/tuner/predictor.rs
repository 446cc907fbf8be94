//! The model for measured traffic, without a cache.

use std::fmt;
use std::hash::Hash;

use super::Advice;
use super::advice::Basis;
use super::candidates::CANDIDATES;
use super::evidence::Misses;
use crate::estimator::{Estimator, Event, FOLLOWER, Fill, Kind, Sample, is_sampled};
use crate::policy::{Search, Setting};

/// Off line, accuracy matters more than memory: this takes about 7 MB.
const SAMPLE_ENTRIES: f64 = 16_384.0;
/// A tally is taken this often, long before its 32-bit counts could overflow.
const TALLY_REQUESTS: u64 = 1 << 30;
/// Sampled requests that are observed together, so that their cache misses overlap.
const BATCH: usize = 32;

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
    estimator: Estimator,
    pending: Vec<Event>,
    setting: Setting,
    hasher: ahash::RandomState,
    requests: u64,
    observed: u64,
    misses: Misses,
}

impl Predictor {
    /// For a cache of `capacity` entries under `setting`.
    pub fn new(capacity: u64, setting: Setting) -> Self {
        Self::weighted(capacity, 1, setting)
    }

    /// For a cache of this total weight. `mean_weight` is that of a typical entry: it sets the
    /// size of the sample and of the meta-caches.
    pub fn weighted(capacity: u64, mean_weight: u64, setting: Setting) -> Self {
        let len = capacity / mean_weight.max(1);
        let fill = Fill { capacity, len, weight: capacity, weighted: mean_weight > 1, real: false };
        Self {
            estimator: Estimator::new(
                Sample::new(SAMPLE_ENTRIES, fill, setting),
                setting,
                &CANDIDATES,
                0,
            ),
            pending: Vec::new(),
            setting,
            hasher: ahash::RandomState::with_seeds(1, 2, 3, 4),
            requests: 0,
            observed: 0,
            misses: Misses::NONE,
        }
    }

    /// Observes one request. Without weights, `weight` is 1.
    pub fn request(&mut self, key: impl Hash, weight: u64) {
        let hash = self.hasher.hash_one(key);
        let sample = self.estimator.sample();
        if is_sampled(hash, sample.threshold()) {
            let fits = weight.max(1) <= sample.fill().capacity;
            let kind = if fits { Kind::Served } else { Kind::Missed };
            self.pending.push(Event::new(hash, kind, weight));
            if self.pending.len() == BATCH {
                self.observe_pending();
            }
        }
        self.requests += 1;
        if self.requests.is_multiple_of(TALLY_REQUESTS) {
            self.take_tally();
        }
    }

    fn observe_pending(&mut self) {
        self.estimator.observe_all(&self.pending);
        self.pending.clear();
    }

    fn take_tally(&mut self) {
        self.observe_pending();
        let tally = self.estimator.take_tally();
        self.observed += tally.requests;
        self.misses.fade_in(1.0, &Misses { by_lane: tally.misses, requests: 0.0 });
        self.misses.requests = self.requests as f64 * self.estimator.sample().rate();
    }

    /// The predictions for all the requests so far. There are none until a key was sampled.
    pub fn advice(&mut self) -> Advice {
        self.take_tally();
        let basis = (self.observed > 0).then(|| Basis {
            misses: &self.misses,
            capacity: self.estimator.sample().fill().capacity,
            better: Some(self.misses.best(Search::Family))
                .filter(|&(lane, _)| self.misses.by_lane[lane] < self.misses.by_lane[FOLLOWER]),
            times: self
                .estimator
                .characteristic_times()
                .scaled(self.requests as f64 / self.observed as f64),
        });
        Advice::new(self.setting, basis)
    }
}

impl fmt::Debug for Predictor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Predictor")
            .field("setting", &format_args!("{}", self.setting))
            .field("requests", &self.requests)
            .finish_non_exhaustive()
    }
}
