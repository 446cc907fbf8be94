//! Publishes a cache's statistics and advice to whichever recorder is installed at the time.

use std::time::Instant;

use super::catalog::{self, Metric};
use super::registry::{self, INTERVAL};
use super::series::{Ledger, Writer};
use super::{Cause, Stats};
use crate::estimator::SCALES;
use crate::policy::Setting;
use crate::tuner::Advice;

/// Recorders that a cache keeps accounts with: the global one, and threads' local ones.
const RECORDERS: usize = 8;

pub(crate) struct Exporter {
    name: String,
    last: Instant,
    /// By the recorder's address, the most recently used last. Each gets every count once.
    ledgers: Vec<(usize, Ledger)>,
    retired: bool,
}

impl Exporter {
    pub(crate) fn new(name: String) -> Self {
        Self { name, last: Instant::now(), ledgers: Vec::new(), retired: false }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn has_audience(&self) -> bool {
        !self.retired && registry::has_recorder()
    }

    pub(crate) fn is_due(&self) -> bool {
        self.has_audience() && self.last.elapsed() >= INTERVAL
    }

    pub(crate) fn publish(&mut self, stats: &Stats, advice: &Advice) {
        self.last = Instant::now();
        self.write(|out| {
            write_counts(out, stats);
            write_state(out, stats);
            write_advice(out, advice);
        });
        registry::keep_publishing();
    }

    /// Ends the publishing, when the cache is dropped. The facade cannot remove a series.
    pub(crate) fn retire(&mut self) {
        if self.has_audience() {
            let gone = [Metric::Entries, Metric::Weight, Metric::Capacity, Metric::Predicting];
            self.write(|out| gone.into_iter().for_each(|metric| out.set(metric, 0)));
        }
        self.retired = true;
    }

    fn write(&mut self, write: impl FnOnce(&mut Writer)) {
        metrics::with_recorder(|recorder| {
            let address = std::ptr::from_ref(recorder).addr();
            let known = self.ledgers.iter().position(|(known, _)| *known == address);
            let account = known.map(|at| self.ledgers.remove(at)).unwrap_or_else(|| {
                catalog::describe(recorder);
                (address, Ledger::new(&self.name))
            });
            if self.ledgers.len() == RECORDERS {
                self.ledgers.remove(0);
            }
            write(&mut self.ledgers.push_mut(account).1.writer(recorder));
        });
    }
}

fn write_counts(out: &mut Writer, stats: &Stats) {
    out.count((Metric::Requests, 0, "hit"), stats.hits());
    out.count((Metric::Requests, 1, "miss"), stats.misses());
    out.count(Metric::Admissions, stats.admissions());
    out.count((Metric::Refusals, 0, "not_qualified"), stats.counts.not_qualified);
    out.count((Metric::Refusals, 1, "too_heavy"), stats.counts.too_heavy);
    for (at, cause) in Cause::ALL.into_iter().enumerate() {
        out.count((Metric::Evictions, at, cause), stats.evictions(cause));
    }
    out.count(Metric::Loads, stats.loads());
    out.count(Metric::LoadFailures, stats.load_failures());
    out.accumulate(Metric::LoadTime, stats.load_time());
    out.count(Metric::PredictedRequests, stats.predicted_requests());
    out.count(Metric::PredictedHits, stats.predicted_hits().round() as u64);
    out.count(Metric::AchievedHits, stats.achieved_hits());
    out.count(Metric::Switches, stats.switches());
}

fn write_state(out: &mut Writer, stats: &Stats) {
    out.set(Metric::Entries, stats.entries() as f64);
    out.set(Metric::Weight, stats.weight() as f64);
    out.set(Metric::Capacity, stats.capacity() as f64);
    out.set(Metric::Tuning, stats.policy().setting().is_none());
    write_setting(out, (0, "current"), stats.setting());
    if let Some((predicted, achieved)) = stats.predicted_hit_ratio().zip(stats.achieved_hit_ratio())
    {
        out.set(Metric::Predicted, predicted);
        out.set(Metric::Achieved, achieved);
    }
}

fn write_setting(out: &mut Writer, (at, role): (usize, &str), setting: Setting) {
    out.set((Metric::K, at, role), setting.k());
    out.set((Metric::Q, at, role), setting.q());
    out.set((Metric::Window, at, role), setting.window());
    out.set((Metric::History, at, role), setting.history());
    out.set((Metric::MergesBursts, at, role), setting.merges_bursts());
}

fn write_advice(out: &mut Writer, advice: &Advice) {
    out.set(Metric::Predicting, advice.recommended().is_some());
    let Some(recommended) = advice.recommended() else { return };
    out.set(Metric::Recommended, recommended.hit_ratio());
    write_setting(out, (1, "recommended"), recommended.setting());
    for (at, candidate) in advice.candidates().iter().enumerate() {
        out.set((Metric::Candidate, at, candidate.setting()), candidate.hit_ratio());
    }
    for (at, (scale, scaled)) in SCALES.iter().zip(advice.by_capacity()).enumerate() {
        out.set((Metric::Scaled, at, scale), scaled.hit_ratio());
    }
    // Every stage is written, so that one that a switch left behind does not keep its time.
    let k = advice.setting().k();
    let time = |stage| advice.characteristic_time(stage).unwrap_or(0.0);
    out.set((Metric::Time, 0, "main"), time(k));
    out.set((Metric::Time, 1, "window"), advice.window_time().unwrap_or(0.0));
    for stage in 1..Setting::MAX_K {
        let time = if stage < k { time(stage) } else { 0.0 };
        out.set((Metric::Time, 1 + stage as usize, stage), time);
    }
}
