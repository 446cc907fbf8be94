//! [`Stats`], the public copy of a cache's counters, and [`Cause`], the reason that an entry left.
//!
//! `Stats` joins three sources: the counters that the tuner reads (`Reading`), the cache's other
//! counters (`Counts`), and the tuner's predictions (`Score`).

use std::fmt;
use std::time::Duration;

use crate::policy::{Policy, Setting};
use crate::tuner::{Reading, Score, Tuner, WhatIf};

/// Why an entry left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// It was evicted to make room.
    Capacity,
    /// Its time had run out, whichever call then took it out.
    Expired,
    /// Its key was given a new value.
    Replaced,
    /// `remove`, `remove_group`, `retain`, `retain_keys`, `update` or `compute` took it out.
    Removed,
    /// `clear` took it out.
    Cleared,
    /// It was never stored. Only a listener with
    /// [`report_refusals`](crate::Builder::report_refusals) hears of such values.
    Refused,
}

impl Cause {
    /// The causes for which an entry that was stored can leave.
    pub(crate) const ALL: [Self; 5] =
        [Self::Capacity, Self::Expired, Self::Replaced, Self::Removed, Self::Cleared];

    pub(crate) fn name(self) -> &'static str {
        ["capacity", "expired", "replaced", "removed", "cleared", "refused"][self as usize]
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The bytes of heap that a cache takes for itself. They depend on the cache's types and on the
/// machine, so all values compare equal: two [`Stats`] that tell of the same events are then equal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OwnBytes(pub(crate) u64);

impl PartialEq for OwnBytes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// A cache's counters that the tuner does not need.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Counts {
    pub(crate) own_bytes: OwnBytes,
    pub(crate) admissions: u64,
    /// The entries that have left, indexed by [`Cause`].
    pub(crate) departures: [u64; Cause::ALL.len()],
    pub(crate) not_qualified: u64,
    pub(crate) too_heavy: u64,
    /// Refusals because every entry that could have made room was pinned.
    pub(crate) all_pinned: u64,
    /// Values of loads and updates that a write, a removal or the load timeout had overtaken.
    pub(crate) outdated: u64,
    /// The weight of the values stored. Meaningful only if the cache has weights.
    pub(crate) weight_written: u64,
    /// Loads that were started to replace a value that was still served.
    pub(crate) refreshes: u64,
    /// The sum over all hits of the time that the value had taken to load, if the cache keeps load
    /// times.
    pub(crate) load_time_saved: Duration,
    pub(crate) loads: u64,
    pub(crate) load_failures: u64,
    pub(crate) load_time: Duration,
}

/// A cache's counters since it was built, and its state. See [`Cache::stats`](crate::Cache::stats).
///
/// ```
/// let cache = checache::Cache::new(100);
/// cache.get_or_insert_with(1, || "one");
/// cache.get(&1);
/// let stats = cache.stats();
/// assert_eq!((stats.hits(), stats.misses(), stats.hit_ratio()), (1, 1, Some(0.5)));
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Stats {
    hits: u64,
    misses: u64,
    counts: Counts,
    len: u64,
    weight: u64,
    /// The capacity that the entries take, as a pool counts it. Under a memory budget this is more
    /// than the weigher says, since each entry has an overhead.
    pub(super) weight_with_overheads: u64,
    capacity: u64,
    policy: Policy,
    setting: Setting,
    switches: u64,
    score: Score,
    /// The weight that hit and that missed, if the cache has weights.
    bytes: Option<(u64, u64)>,
}

impl Stats {
    pub(crate) fn new(counts: Counts, reading: &Reading, tuner: &Tuner, score: Score) -> Self {
        Self {
            hits: reading.hits,
            misses: reading.misses,
            counts,
            len: reading.len,
            weight: reading.weight.saturating_sub(tuner.task.overhead * reading.len),
            weight_with_overheads: reading.weight,
            capacity: reading.declared_capacity,
            policy: tuner.policy,
            setting: tuner.setting,
            switches: tuner.switches,
            score,
            bytes: tuner.has_weigher.then_some((reading.weight_hit, reading.weight_missed)),
        }
    }

    /// Requests that found a value.
    pub fn hits(&self) -> u64 {
        self.hits
    }

    /// Requests that found none, those that then waited for another's load included.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// Hits and misses.
    pub fn requests(&self) -> u64 {
        self.hits + self.misses
    }

    /// Hits over requests, or `None` before the first request.
    pub fn hit_ratio(&self) -> Option<f64> {
        (self.requests() > 0).then(|| self.hits as f64 / self.requests() as f64)
    }

    /// The weight of the values that hits found. `None` with no weights, as for all counts of
    /// bytes.
    pub fn bytes_hit(&self) -> Option<u64> {
        self.bytes.map(|(hit, _)| hit)
    }

    /// The weight of the values that were offered for absent keys, whether or not they were stored.
    /// `force_insert` and updates do not ask the policy, and their values are not counted.
    pub fn bytes_missed(&self) -> Option<u64> {
        self.bytes.map(|(_, missed)| missed)
    }

    /// The weight of the values that were stored, replacements included.
    pub fn bytes_written(&self) -> Option<u64> {
        self.bytes.map(|_| self.counts.weight_written)
    }

    /// Bytes hit over bytes hit and missed, or `None` before there are any.
    pub fn byte_hit_ratio(&self) -> Option<f64> {
        let (hit, missed) = self.bytes.filter(|&bytes| bytes != (0, 0))?;
        Some(hit as f64 / (hit as f64 + missed as f64))
    }

    /// Values that were stored, replacements included.
    pub fn admissions(&self) -> u64 {
        self.counts.admissions
    }

    /// Values that were refused, for any reason that an [`Admission`](crate::Admission) names.
    pub fn refusals(&self) -> u64 {
        self.refusals_by_reason().iter().map(|(_, count)| count).sum()
    }

    pub(super) fn refusals_by_reason(&self) -> [(&'static str, u64); 4] {
        let Counts { not_qualified, too_heavy, all_pinned, outdated, .. } = self.counts;
        [
            ("not_qualified", not_qualified),
            ("too_heavy", too_heavy),
            ("all_pinned", all_pinned),
            ("outdated", outdated),
        ]
    }

    /// Entries that left for this cause. A refused value was never an entry: see
    /// [`refusals`](Self::refusals).
    pub fn evictions(&self, cause: Cause) -> u64 {
        self.counts.departures.get(cause as usize).copied().unwrap_or(0)
    }

    /// Loaders that have ended, in any way.
    pub fn loads(&self) -> u64 {
        self.counts.loads
    }

    /// Loaders that failed, panicked or were dropped.
    pub fn load_failures(&self) -> u64 {
        self.counts.load_failures
    }

    /// The total time of all [`loads`](Self::loads).
    pub fn load_time(&self) -> Duration {
        self.counts.load_time
    }

    /// Over all hits, the time that their values had taken to load. Only a cache whose objective is
    /// [`LoadTime`](crate::Objective::LoadTime) keeps those times.
    pub fn load_time_saved(&self) -> Duration {
        self.counts.load_time_saved
    }

    /// Loads that were started to replace a value that was still being served.
    pub fn refreshes(&self) -> u64 {
        self.counts.refreshes
    }

    /// The number of entries.
    pub fn entries(&self) -> u64 {
        self.len
    }

    /// The total weight of the entries.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// The heap that the cache takes for itself: its arrays with the keys and values in them, its
    /// index and its tuner. It leaves out what keys and values point to. With a weigher that counts
    /// those bytes, this figure and the [`weight`](Self::weight) are the cache's whole memory. `==`
    /// on statistics ignores it.
    pub fn own_bytes(&self) -> u64 {
        self.counts.own_bytes.0
    }

    /// The most entries, the most total weight, or the [`memory`](crate::Builder::memory) budget.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The policy.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// The setting in force.
    pub fn setting(&self) -> Setting {
        self.setting
    }

    /// How often the setting has changed.
    pub fn switches(&self) -> u64 {
        self.switches
    }

    /// What the model says of the latest requests that it predicted: about 20,000, or two for each
    /// entry if that is more. `None` until it predicts, and again when it starts over.
    pub fn predicted_hit_ratio(&self) -> Option<f64> {
        self.score.recent.map(|(predicted, _)| predicted)
    }

    /// What the cache achieved on the requests of
    /// [`predicted_hit_ratio`](Self::predicted_hit_ratio).
    pub fn achieved_hit_ratio(&self) -> Option<f64> {
        self.score.recent.map(|(_, achieved)| achieved)
    }

    /// The requests that the model has predicted: all but the first few hundred, and those that
    /// came while it rested or was catching up.
    pub fn predicted_requests(&self) -> u64 {
        self.score.requests
    }

    /// The hits that the model predicts among the [`predicted_requests`](Self::predicted_requests).
    /// It goes by the gaps between requests, and never counts a real hit as a predicted one.
    pub fn predicted_hits(&self) -> f64 {
        self.score.predicted_hits()
    }

    /// The hits among the [`predicted_requests`](Self::predicted_requests).
    pub fn achieved_hits(&self) -> u64 {
        self.score.achieved_hits
    }

    /// The hits that another cache would have had among the
    /// [`predicted_requests`](Self::predicted_requests), by the model.
    ///
    /// ```
    /// use checache::{Cache, WhatIf};
    ///
    /// let cache = Cache::builder().capacity(100).seed(1).build()?;
    /// for key in (0..130).cycle().take(20_000) {
    ///     cache.get_or_insert_with(key, || key);
    /// }
    /// let stats = cache.stats();
    /// assert_eq!(stats.hits_if(WhatIf::Lru).round(), 0.0);
    /// assert!(stats.hits_if(WhatIf::DoubleCapacity) > stats.predicted_hits());
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn hits_if(&self, what_if: WhatIf) -> f64 {
        self.score.hits_if(what_if)
    }

    /// The bytes hit and missed by the [`predicted_requests`](Self::predicted_requests).
    pub fn predicted_bytes(&self) -> Option<u64> {
        self.bytes.map(|_| self.score.weight)
    }

    /// The part of the [`predicted_bytes`](Self::predicted_bytes) that hit by the model.
    pub fn predicted_bytes_hit(&self) -> Option<f64> {
        self.bytes.map(|_| self.score.predicted_weight())
    }

    /// The part of the [`predicted_bytes`](Self::predicted_bytes) that did hit.
    pub fn achieved_bytes_hit(&self) -> Option<u64> {
        self.bytes.map(|_| self.score.achieved_weight)
    }
}
