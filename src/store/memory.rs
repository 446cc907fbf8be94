//! Keeps the heap within a memory budget, by moving the capacity.
//!
//! Each entry's weight includes a fixed overhead, so a full cache takes its capacity plus the [`Meter`]'s excess. A
//! [`Governor`] watches that sum, and names a new capacity, its *goal*, whenever the sum leaves a band around the
//! budget. A cache alone follows the goal here. A pool has one governor for all members, and follows it in its ledger.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::meter::Meter;

/// The parts of the budget between which a full cache's heap is left alone, and the part that a new goal aims at. The
/// band is wider than the steps in which arrays grow and shrink, or the capacity would never rest.
const BAND: std::ops::RangeInclusive<f64> = 0.945..=1.01;
const AIM: f64 = 0.975;
/// One new goal keeps at least this part of the last. Evictions shrink the excess too, so the rest may not be needed.
const KEPT: f64 = 0.75;
/// Tuning takes at most one part in this many of the budget.
const TUNING: u64 = 20;
/// A change in the number of shards takes at most one part in this many of it, while it lasts.
const SCRATCH: u64 = 32;

/// Its numbers are only guides, and order nothing, so loom need not see them.
pub(crate) struct Governor {
    meter: Arc<Meter>,
    /// In bytes.
    limit: AtomicU64,
    goal: AtomicU64,
    /// The caches that share the limit.
    caches: AtomicU64,
}

impl Governor {
    /// The most goals that a change of the limit follows before it returns. Later writes follow any more.
    pub(crate) const REVISIONS: u32 = 16;

    pub(crate) fn new(limit: u64, meter: Arc<Meter>) -> Self {
        let [limit, goal, caches] = [limit, (AIM * limit as f64) as u64, 1].map(AtomicU64::new);
        Self { meter, limit, goal, caches }
    }

    /// The least limit for a cache that needs these bytes with one entry. It leaves as much again for the cache's first
    /// arrays, which come in steps of a few entries.
    pub(crate) fn least_limit(bytes: u64) -> u64 {
        2 * bytes
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    /// The capacity that should keep the heap within the limit.
    #[inline]
    pub(crate) fn goal(&self) -> u64 {
        self.goal.load(Relaxed)
    }

    /// The bytes that the tuner of a cache with this ceiling may take.
    pub(crate) fn tuner_allowance(&self, ceiling: u64) -> u64 {
        ceiling.min(self.limit() / self.caches.load(Relaxed).max(1)) / TUNING
    }

    /// The most room for a member of a pool whose heap is to stay under this ceiling.
    ///
    /// The pool measures the heap of all its members together, so nothing corrects one member's
    /// share. Its tuner is set aside here, and as much again for the slack in its tables.
    pub(crate) fn room_under(ceiling: u64) -> u64 {
        if ceiling == u64::MAX { ceiling } else { ceiling - 2 * (ceiling / TUNING) }
    }

    /// The most bytes that one call may take for a moment, beyond the limit.
    pub(super) fn scratch(&self) -> u64 {
        self.limit() / SCRATCH
    }

    pub(crate) fn set_caches(&self, caches: usize) {
        self.caches.store(caches as u64, Relaxed);
    }

    /// Takes a new limit, with a first goal that leaves the excess out: it will have changed once the cache follows.
    /// The same limit again changes nothing.
    pub(crate) fn set_limit(&self, limit: u64) {
        let old = self.limit.swap(limit, Relaxed);
        if limit < old {
            self.goal.fetch_min((AIM * limit as f64) as u64, Relaxed);
        }
    }

    /// A better goal, if the present one would put a full cache outside the band.
    #[inline]
    pub(crate) fn better_goal(&self) -> Option<u64> {
        let (limit, goal, excess) = (self.limit() as f64, self.goal(), self.meter.excess() as f64);
        let heap = goal as f64 + excess;
        if (BAND.start() * limit..=BAND.end() * limit).contains(&heap) {
            return None;
        }
        Some((AIM * limit - excess).max(KEPT * goal as f64) as u64).filter(|&better| better != goal)
    }

    /// Adopts a better goal if there is one, and returns whether there was. Callers take turns.
    pub(crate) fn revise(&self) -> bool {
        self.better_goal().inspect(|&goal| self.goal.store(goal, Relaxed)).is_some()
    }
}
