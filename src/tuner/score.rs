//! The hits that the model predicts for the requests that came, beside the hits that the cache
//! achieved on the same requests.
//!
//! The model counts misses on a sample, scaled up to the whole traffic. Predicted hits are the
//! cache's own count of requests less those misses. `Scorer` keeps the sums, and `Score` is the
//! copy of them that goes into `Stats`.

use super::Reading;
use crate::estimator::{FOLLOWER, LRU, Measure, Tally};

/// The recent hit ratios fade over `max(RECENT_REQUESTS, RECENT_PER_ENTRY * entries)` requests.
const RECENT_REQUESTS: f64 = 20_000.0;
const RECENT_PER_ENTRY: f64 = 2.0;

/// Another cache that the model follows on the same requests. See [`Stats::hits_if`].
///
/// [`Stats::hits_if`]: crate::Stats::hits_if
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WhatIf {
    /// Plain LRU, with the same capacity.
    Lru,
    /// The same settings, with half the capacity.
    HalfCapacity,
    /// The same settings, with twice the capacity.
    DoubleCapacity,
}

/// The estimator's sums that are scored, each as a measure and a lane (one of its simulations).
/// First comes each [`WhatIf`] in order, then the cache itself by requests and by weight.
const SCORED: [(Measure, usize); 5] = [
    (Measure::Misses, LRU),
    (Measure::Misses, FOLLOWER - 1),
    (Measure::Misses, FOLLOWER + 1),
    (Measure::Misses, FOLLOWER),
    (Measure::WeightMissed, FOLLOWER),
];
/// The index in [`SCORED`] of the cache's own misses.
const OWN: usize = 3;
/// The index in [`SCORED`] of the weight that the cache itself missed.
const BY_WEIGHT: usize = 4;

/// The model's misses in each of [`SCORED`].
pub(super) type Misses = [f64; SCORED.len()];

pub(super) fn misses(tally: &Tally) -> Misses {
    SCORED.map(|(measure, lane)| tally.get(measure, lane))
}

/// Predicted and achieved totals. They cover only the requests that were predicted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Score {
    pub(crate) requests: u64,
    pub(crate) achieved_hits: u64,
    pub(crate) weight: u64,
    pub(crate) achieved_weight: u64,
    /// The predicted hits for each of [`SCORED`].
    hits: [f64; SCORED.len()],
    /// The predicted and the achieved hit ratio, over the same recent requests.
    pub(crate) recent: Option<(f64, f64)>,
}

impl Score {
    pub(crate) fn predicted_hits(&self) -> f64 {
        self.hits[OWN]
    }

    pub(crate) fn predicted_weight(&self) -> f64 {
        self.hits[BY_WEIGHT]
    }

    pub(crate) fn hits_if(&self, what_if: WhatIf) -> f64 {
        self.hits[what_if as usize]
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Scorer {
    /// The totals of the finished periods. The predicted hits in it can fall, since one sampled
    /// miss stands for many.
    score: Score,
    /// Fading sums of the recent requests, and of the predicted and the achieved hits among them.
    pub(super) recent: [f64; 3],
    /// The highest predicted hits that [`Self::show`] has returned, for each of [`SCORED`].
    shown: [f64; SCORED.len()],
}

impl Scorer {
    /// Scores the requests between two readings, among which the model counted `misses`.
    pub(super) fn add(&mut self, misses: Misses, from: &Reading, to: &Reading) {
        let (requests, weight) = (to.requests_since(from), to.weight_since(from));
        let hits = to.hits.saturating_sub(from.hits);
        let score = &mut self.score;
        score.requests += requests;
        score.achieved_hits += hits;
        score.weight = score.weight.saturating_add(weight);
        score.achieved_weight =
            score.achieved_weight.saturating_add(to.weight_hit.saturating_sub(from.weight_hit));
        for (at, (hits, misses)) in score.hits.iter_mut().zip(misses).enumerate() {
            *hits += if at == BY_WEIGHT { weight } else { requests } as f64 - misses;
        }
        let requests = requests as f64;
        let keep = (-requests / RECENT_REQUESTS.max(RECENT_PER_ENTRY * to.len as f64)).exp();
        let latest = [requests, requests - misses[OWN], hits as f64];
        self.recent = std::array::from_fn(|at| self.recent[at] * keep + latest[at]);
    }

    /// The score, including the unfinished period `open`, given as the arguments of [`Self::add`].
    /// The predicted hits never fall from one call to the next.
    pub(super) fn show(&mut self, open: Option<(Misses, &Reading, &Reading)>) -> Score {
        let mut with_open = *self;
        if let Some((misses, from, to)) = open {
            with_open.add(misses, from, to);
        }
        let Self { score, recent: [requests, predicted, achieved], .. } = with_open;
        self.shown = std::array::from_fn(|at| self.shown[at].max(score.hits[at]));
        let ratio = |hits: f64| (hits / requests).clamp(0.0, 1.0);
        let recent = (requests > 0.0).then(|| (ratio(predicted), ratio(achieved)));
        Score { hits: self.shown, recent, ..score }
    }
}
