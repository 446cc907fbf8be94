//! Statistics and advice as named series, for any metrics system.
//!
//! A metric is a *family* of series. Every series has the label `cache`, and the series of one
//! family differ in at most one more label. `visit` passes each series of a cache to a callback.

use std::fmt::{self, Display};

use super::catalog::Metric;
use super::{Cause, Stats};
use crate::estimator::SCALES;
use crate::policy::Setting;
use crate::tuner::{Advice, SteadyState, WhatIf};

/// One series of a cache's metrics, with its value at the time of the visit.
///
/// `docs/metrics.md` lists them. See [`Cache::visit_series`](crate::Cache::visit_series).
#[derive(Clone, Copy)]
pub struct Series<'a> {
    pub(super) metric: Metric,
    /// The series' index in its family, and the value of the family's own label. `None` if the
    /// family has no label besides `cache`.
    member: Option<(usize, &'a dyn Display)>,
    cache: &'a str,
    value: f64,
}

impl<'a> Series<'a> {
    pub(super) fn new(cache: &'a str, metric: Metric, value: f64) -> Self {
        Self { metric, member: None, cache, value }
    }

    /// Such as `checache_requests_total`.
    pub fn name(&self) -> &'static str {
        self.metric.family().name
    }

    /// What it means, in a sentence.
    pub fn help(&self) -> &'static str {
        self.metric.family().help
    }

    /// Each label's name and value: `cache`, and at most one more. Nothing is escaped.
    pub fn labels(&self) -> Vec<(&'static str, String)> {
        let own = self.metric.family().label.iter().zip(self.member);
        let own = own.map(|(&name, (_, value))| (name, value.to_string()));
        [("cache", self.cache.to_owned())].into_iter().chain(own).collect()
    }

    /// Whether it is a counter, whose value is a whole number, or else a gauge.
    pub fn is_counter(&self) -> bool {
        self.metric.family().is_counter()
    }

    /// A counter's total since the cache was built, or a gauge's reading.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// The metric and the index in its family, which tell this series from the cache's others.
    #[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
    pub(super) fn place(&self) -> (Metric, usize) {
        (self.metric, self.member.map_or(0, |(at, _)| at))
    }
}

impl fmt::Debug for Series<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Series")
            .field("name", &self.name())
            .field("labels", &self.labels())
            .field("value", &self.value)
            .finish()
    }
}

struct Visitor<'a> {
    cache: &'a str,
    visit: &'a mut dyn FnMut(&Series),
}

impl Visitor<'_> {
    /// Visits the only series of a metric that has no label besides `cache`.
    fn one(&mut self, metric: Metric, value: impl Into<f64>) {
        (self.visit)(&Series::new(self.cache, metric, value.into()));
    }

    /// Visits the series at index `at` of a metric's family, whose own label has the value `label`.
    fn member(&mut self, metric: Metric, at: usize, label: impl Display, value: impl Into<f64>) {
        let series = Series::new(self.cache, metric, value.into());
        (self.visit)(&Series { member: Some((at, &label)), ..series });
    }
}

/// A cache's standing in its pool.
#[derive(Clone, Copy)]
pub(crate) struct PoolStanding {
    /// The pool's capacity.
    pub(crate) pool: u64,
    /// The room that the pool guarantees the cache. Room is capacity, in the weigher's unit.
    pub(crate) floor: u64,
    /// The room that the pool's plan gives the cache.
    pub(crate) target: u64,
    /// The loss that the cache's last unit of room saves, in the objective's unit, for each request
    /// to the pool.
    pub(crate) saving: Option<f64>,
    /// The forecast hit ratio of all members together, at each of [`Self::SCALES`] times the pool's
    /// capacity.
    pub(crate) hit_ratios: Option<[f64; PoolStanding::SCALES.len()]>,
}

impl PoolStanding {
    pub(crate) const SCALES: [f64; 3] = [0.5, 1.0, 2.0];

    /// `room` as a share of the pool's capacity.
    pub(crate) fn part(&self, room: u64) -> f64 {
        room as f64 / self.pool.max(1) as f64
    }
}

/// All that a cache's series are made from.
pub(super) struct SeriesInput {
    pub(super) stats: Stats,
    pub(super) advice: Advice,
    pub(super) steady: Option<SteadyState>,
    pub(super) share: Option<PoolStanding>,
}

/// Calls `visit` with each series of the cache whose name is `cache`.
pub(super) fn visit(cache: &str, input: &SeriesInput, visit: &mut dyn FnMut(&Series)) {
    let (out, SeriesInput { stats, advice, steady, share }) =
        (&mut Visitor { cache, visit }, input);
    visit_counts(out, stats);
    visit_bytes(out, stats);
    visit_state(out, stats);
    visit_advice(out, advice);
    advice.current().inspect(|_| visit_steady_state(out, *steady));
    if let Some(share) = share {
        out.one(Metric::PoolCapacity, share.pool as f64);
        out.one(Metric::PoolShare, share.part(stats.weight_with_overheads));
        out.one(Metric::PoolTarget, share.part(share.target));
        out.one(Metric::PoolSaving, share.saving.unwrap_or(0.0));
        for (at, &ratio) in share.hit_ratios.iter().flatten().enumerate() {
            out.member(Metric::PoolScaled, at, PoolStanding::SCALES[at], ratio);
        }
    }
}

fn visit_counts(out: &mut Visitor, stats: &Stats) {
    out.member(Metric::Requests, 0, "hit", stats.hits() as f64);
    out.member(Metric::Requests, 1, "miss", stats.misses() as f64);
    out.one(Metric::Admissions, stats.admissions() as f64);
    for (at, (reason, count)) in stats.refusals_by_reason().into_iter().enumerate() {
        out.member(Metric::Refusals, at, reason, count as f64);
    }
    for (at, cause) in Cause::ALL.into_iter().enumerate() {
        out.member(Metric::Evictions, at, cause, stats.evictions(cause) as f64);
    }
    out.one(Metric::Loads, stats.loads() as f64);
    out.one(Metric::LoadFailures, stats.load_failures() as f64);
    out.one(Metric::LoadTime, stats.load_time().as_micros() as f64 / 1e6);
    out.one(Metric::LoadTimeSaved, stats.load_time_saved().as_micros() as f64 / 1e6);
    out.one(Metric::Refreshes, stats.refreshes() as f64);
    out.one(Metric::PredictedRequests, stats.predicted_requests() as f64);
    out.one(Metric::PredictedHits, stats.predicted_hits().round());
    out.one(Metric::AchievedHits, stats.achieved_hits() as f64);
    let scenarios = [
        ("lru", WhatIf::Lru),
        ("half_capacity", WhatIf::HalfCapacity),
        ("double_capacity", WhatIf::DoubleCapacity),
    ];
    for (at, (scenario, what_if)) in scenarios.into_iter().enumerate() {
        out.member(Metric::WhatIfHits, at, scenario, stats.hits_if(what_if).round());
    }
    out.one(Metric::Switches, stats.switches() as f64);
}

/// Visits the series that count weight. A cache with no weigher has none, and gives `None`.
fn visit_bytes(out: &mut Visitor, stats: &Stats) -> Option<()> {
    out.member(Metric::Bytes, 0, "hit", stats.bytes_hit()? as f64);
    out.member(Metric::Bytes, 1, "miss", stats.bytes_missed()? as f64);
    out.one(Metric::Written, stats.bytes_written()? as f64);
    out.one(Metric::PredictedBytes, stats.predicted_bytes()? as f64);
    out.one(Metric::PredictedBytesHit, stats.predicted_bytes_hit()?.round());
    out.one(Metric::AchievedBytesHit, stats.achieved_bytes_hit()? as f64);
    Some(())
}

fn visit_state(out: &mut Visitor, stats: &Stats) {
    out.one(Metric::Entries, stats.entries() as f64);
    out.one(Metric::Weight, stats.weight() as f64);
    out.one(Metric::OwnBytes, stats.own_bytes() as f64);
    out.one(Metric::Capacity, stats.capacity() as f64);
    out.one(Metric::Tuning, stats.policy().setting().is_none());
    visit_setting(out, (0, "current"), stats.setting());
    if let Some((predicted, achieved)) = stats.predicted_hit_ratio().zip(stats.achieved_hit_ratio())
    {
        out.one(Metric::Predicted, predicted);
        out.one(Metric::Achieved, achieved);
    }
}

fn visit_setting(out: &mut Visitor, (at, role): (usize, &str), setting: Setting) {
    out.member(Metric::K, at, role, setting.k());
    out.member(Metric::Q, at, role, setting.q());
    out.member(Metric::Window, at, role, setting.window());
    out.member(Metric::History, at, role, setting.history());
    out.member(Metric::MergesBursts, at, role, setting.merges_bursts());
    out.member(Metric::Timely, at, role, setting.is_timely());
    out.member(Metric::Gamma, at, role, setting.gamma());
    out.member(Metric::Boost, at, role, setting.boost());
    out.member(Metric::CountFactor, at, role, setting.count_factor().unwrap_or(1.0));
}

fn visit_advice(out: &mut Visitor, advice: &Advice) {
    out.one(Metric::Predicting, advice.recommended().is_some());
    let Some(recommended) = advice.recommended() else { return };
    out.one(Metric::Recommended, recommended.hit_ratio());
    visit_setting(out, (1, "recommended"), recommended.setting());
    for (at, candidate) in advice.candidates().iter().enumerate() {
        out.member(Metric::Candidate, at, candidate.setting(), candidate.hit_ratio());
    }
    for (at, (scale, scaled)) in SCALES.iter().zip(advice.by_capacity()).enumerate() {
        out.member(Metric::Scaled, at, scale, scaled.hit_ratio());
    }
    // Every stage (a meta-cache, or the main part) is written, even if the setting does not use it.
    // Otherwise a stage that a switch has left unused would keep showing its last time.
    let k = advice.setting().k();
    let time = |stage| advice.characteristic_time(stage).unwrap_or(0.0);
    out.member(Metric::Time, 0, "main", time(k));
    out.member(Metric::Time, 1, "window", advice.window_time().unwrap_or(0.0));
    for stage in 1..Setting::MAX_K {
        let time = if stage < k { time(stage) } else { 0.0 };
        out.member(Metric::Time, 1 + stage as usize, stage, time);
    }
}

fn visit_steady_state(out: &mut Visitor, steady: Option<SteadyState>) {
    let (best_k, best_q) = steady.map(|it| (it.best_k(), it.best_q())).unzip();
    let choices =
        [("current", steady.and_then(|it| it.current())), ("best_k", best_k), ("best_q", best_q)];
    for (at, (choice, prediction)) in choices.into_iter().enumerate() {
        out.member(Metric::SteadyHitRatio, at, choice, prediction.map_or(0.0, |it| it.hit_ratio()));
    }
    out.one(Metric::SteadyK, best_k.map_or(0, |it| it.setting().k()));
    out.one(Metric::SteadyQ, best_q.map_or(0.0, |it| it.setting().q()));
}
