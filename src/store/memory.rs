//! Decides what capacity keeps the heap within a memory budget.
//!
//! Each entry's weight includes a fixed overhead for the cache's own bytes. The [`Meter`]'s
//! *excess* is the heap that those overheads do not cover, so a full cache takes
//! `capacity + excess` bytes. A [`Governor`] watches that sum, and names a new capacity, its
//! *goal*, whenever the sum leaves a band around the budget.
//!
//! A cache outside a pool follows the goal through `fitting`. A pool has one governor for all
//! members, and follows the goal in its ledger.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::meter::Meter;

/// The goal is left alone while a full cache's heap is between these fractions of the budget. The
/// band is wider than the steps in which arrays grow and shrink, or the capacity would never
/// settle.
const BAND: std::ops::RangeInclusive<f64> = 0.945..=1.01;
/// A new goal aims at a heap of this fraction of the budget.
const AIM: f64 = 0.975;
/// A new goal is at least this fraction of the last goal. Evictions shrink the excess too, so a
/// deeper cut may turn out not to be needed.
const KEPT: f64 = 0.75;
/// The tuner takes at most `1 / TUNING` of the budget.
const TUNING: u64 = 20;
/// A change in the number of shards takes at most `1 / SCRATCH` of the budget, while it lasts.
const SCRATCH: u64 = 32;

/// Turns a memory budget into a goal for the capacity. Its numbers are only guides, and no other
/// access depends on their ordering, so loom need not see them.
pub(crate) struct Governor {
    meter: Arc<Meter>,
    /// The memory budget, in bytes.
    limit: AtomicU64,
    goal: AtomicU64,
    /// The number of caches that share the limit.
    caches: AtomicU64,
}

impl Governor {
    /// The most times that a call that changes the limit revises the goal before it returns. Later
    /// writes make any further revisions.
    pub(crate) const REVISIONS: u32 = 16;

    pub(crate) fn new(limit: u64, meter: Arc<Meter>) -> Self {
        let [limit, goal, caches] = [limit, (AIM * limit as f64) as u64, 1].map(AtomicU64::new);
        Self { meter, limit, goal, caches }
    }

    /// The smallest limit for a cache that needs `bytes` when it has one entry. It leaves as much
    /// again for the cache's first arrays, which grow in steps of a few entries.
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

    /// The bytes that one cache's tuner may take. `ceiling` is the most that the cache may have of
    /// its pool, or `u64::MAX`.
    pub(crate) fn tuner_allowance(&self, ceiling: u64) -> u64 {
        ceiling.min(self.limit() / self.caches.load(Relaxed).max(1)) / TUNING
    }

    /// The most capacity for a member of a pool whose own heap is to stay under `ceiling` bytes.
    ///
    /// The pool measures the heap of all its members together, so nothing corrects one member's
    /// share. The member's tuner is therefore allowed for here, and as much again for the slack in
    /// the member's tables.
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

    /// Sets the limit. A lower limit caps the goal at `AIM * limit`, which ignores the excess,
    /// because the excess will have changed once the cache has shrunk. Any other limit leaves the
    /// goal to [`Self::revise`].
    pub(crate) fn set_limit(&self, limit: u64) {
        let old = self.limit.swap(limit, Relaxed);
        if limit < old {
            self.goal.fetch_min((AIM * limit as f64) as u64, Relaxed);
        }
    }

    /// A better goal, if the present goal would put a full cache's heap outside the [`BAND`].
    #[inline]
    pub(crate) fn better_goal(&self) -> Option<u64> {
        let (limit, goal, excess) = (self.limit() as f64, self.goal(), self.meter.excess() as f64);
        let heap = goal as f64 + excess;
        if (BAND.start() * limit..=BAND.end() * limit).contains(&heap) {
            return None;
        }
        Some((AIM * limit - excess).max(KEPT * goal as f64) as u64).filter(|&better| better != goal)
    }

    /// Adopts a better goal if there is one, and returns whether there was. Calls must not overlap.
    pub(crate) fn revise(&self) -> bool {
        self.better_goal().inspect(|&goal| self.goal.store(goal, Relaxed)).is_some()
    }
}
