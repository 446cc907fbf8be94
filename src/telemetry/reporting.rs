//! Reads a cache's statistics and series from its [`Monitor`], and has the exporter publish them.
//!
//! The exporter is locked before the tuner. The tuner is unlocked again before a recorder or a
//! visitor, which is users' code, sees the result.

use super::Exporter;
use super::monitor::{Monitor, Monitored};
use super::series::{self, Series, SeriesInput};
use super::stats::Stats;
use crate::sync::MutexGuard;
use crate::tuner::Tuner;

/// The *closed formulas* give the [`SteadyState`](crate::SteadyState): the hit ratios to expect if
/// the traffic settles at its measured rates. They are solved anew for the metrics after this many
/// nanoseconds.
const STEADY_STATE_AGE: u64 = 10_000_000_000;

impl Monitor {
    /// The cache's statistics. Reading them publishes nothing.
    pub(crate) fn stats(&self, cache: &dyn Monitored) -> Stats {
        self.stats_with(cache, &mut self.tuner.lock())
    }

    fn stats_with(&self, cache: &dyn Monitored, tuner: &mut Tuner) -> Stats {
        let waiting = self.waiting_requests();
        let reading = cache.reading();
        let score = tuner.score_at(&reading, waiting);
        Stats::new(cache.counts(), &reading, tuner, score)
    }

    /// Gathers what the series are made from. It unlocks the tuner, since users' code is about to
    /// see the result.
    fn series_input(&self, cache: &dyn Monitored, mut tuner: MutexGuard<Tuner>) -> SeriesInput {
        let (stats, advice) = (self.stats_with(cache, &mut tuner), tuner.advice());
        drop(tuner);
        let steady = self.steady.lock().as_ref().map(|it| it.0);
        SeriesInput { stats, advice, steady, share: cache.share() }
    }

    /// Solves the closed formulas, unless the last solution is younger than [`STEADY_STATE_AGE`].
    /// Solving takes too long for a request's path.
    fn solve(&self, cache: &dyn Monitored) {
        let now = cache.reading().now;
        if self.steady.lock().as_ref().is_none_or(|it| now >= it.1 + STEADY_STATE_AGE) {
            let solution = self.advice().steady_state();
            *self.steady.lock() = solution.map(|it| Box::new((it, now)));
        }
    }

    /// Calls `visit`, under no lock, with each series as it stands.
    pub(crate) fn visit_series(&self, cache: &dyn Monitored, visit: &mut dyn FnMut(&Series)) {
        self.solve(cache);
        series::visit(self.name(), &self.series_input(cache, self.tuner.lock()), visit);
    }

    /// Brings the recorder up to date, if there is one, and solves the closed formulas if needed.
    pub(crate) fn publish_fully(&self, cache: &dyn Monitored) {
        if self.exporter.lock().can_publish() {
            self.solve(cache);
            self.publish(cache);
        }
    }

    /// Like [`Self::publish_fully`], but with the last solution of the closed formulas.
    pub(crate) fn publish(&self, cache: &dyn Monitored) {
        let mut exporter = self.exporter.lock();
        if exporter.can_publish() {
            self.export(&mut exporter, &self.series_input(cache, self.tuner.lock()));
        }
    }

    /// Like [`Self::publish`], but at most once in the exporter's interval, and only if neither the
    /// exporter nor the tuner is busy.
    pub(super) fn publish_if_needed(&self, cache: &dyn Monitored) {
        let Some(mut exporter) = self.exporter.try_lock() else { return };
        if exporter.can_publish() && exporter.take_turn(cache.reading().now) {
            let Some(tuner) = self.tuner.try_lock() else { return };
            self.export(&mut exporter, &self.series_input(cache, tuner));
        }
    }

    /// Publishes `input`, and sees that the thread which publishes idle caches is running.
    fn export(&self, exporter: &mut Exporter, input: &SeriesInput) {
        exporter.publish(self.name(), input);
        #[cfg(all(feature = "metrics", not(checache_loom)))]
        super::publisher::keep_publishing();
    }

    /// Publishes for the last time, when the cache's last handle is dropped.
    pub(crate) fn retire(&self, cache: &dyn Monitored) {
        self.publish(cache);
        self.exporter.lock().retire();
    }
}
