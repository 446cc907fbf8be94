//! Predictions against what the cache then achieved.

use super::pace::Ratio;

/// The recent ratios cover at least this many requests, and this many per entry.
const RECENT_REQUESTS: f64 = 20_000.0;
const RECENT_PER_ENTRY: f64 = 2.0;

/// Covers only the requests for which a prediction was in force.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Score {
    pub(crate) requests: u64,
    pub(crate) predicted_hits: f64,
    pub(crate) achieved_hits: u64,
    /// The predicted and the achieved hit ratio, over the same recent requests.
    pub(crate) recent: Option<(f64, f64)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Scorer {
    pub(super) score: Score,
    predicted: Ratio,
    achieved: Ratio,
}

impl Scorer {
    /// Scores requests that came after `prediction` was made, in a cache of this many entries.
    pub(super) fn add(&mut self, prediction: Option<f64>, achieved: Ratio, entries: f64) {
        let Some(prediction) = prediction else {
            *self = Self { score: Score { recent: None, ..self.score }, ..Self::default() };
            return;
        };
        let predicted = Ratio { hits: prediction * achieved.requests, ..achieved };
        let horizon = RECENT_REQUESTS.max(RECENT_PER_ENTRY * entries);
        self.predicted.add(predicted, horizon);
        self.achieved.add(achieved, horizon);
        self.score.requests += achieved.requests as u64;
        self.score.predicted_hits += predicted.hits;
        self.score.achieved_hits += achieved.hits as u64;
        self.score.recent = self.predicted.get().zip(self.achieved.get());
    }
}
