//! A shard's counters and sizes, which any thread can read without the shard's lock.
//!
//! Only the lock's holder writes a shard's gauges, so an update is a plain load and store, with no
//! atomic addition. Readers that enter an open lock without its mutex count their [`Hits`] in their
//! own stripe (a slot for about one thread) instead.

use crate::shard::NEVER;
use crate::sync::{AtomicU64, Relaxed};
use crate::telemetry::Cause;

/// A number with one writer at a time.
#[derive(Default)]
pub(crate) struct Gauge(AtomicU64);

impl Gauge {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Adds 1, and returns the sum.
    #[inline]
    pub(crate) fn count(&self) -> u64 {
        let count = self.get() + 1;
        self.set(count);
        count
    }

    #[inline]
    pub(crate) fn add(&self, more: u64) {
        self.set(self.get().saturating_add(more));
    }
}

/// The number, total weight and total cost of the hits in a shard or in a stripe of readers.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Hits {
    pub(crate) count: Gauge,
    pub(crate) weight: Gauge,
    /// The total cost, as the bits of an `f64`.
    pub(super) cost: Gauge,
}

/// The gauges of one shard. Those that most calls write come first, so that most calls write only
/// one or two cache lines.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Gauges {
    pub(crate) hits: Hits,
    pub(crate) misses: Gauge,
    /// The values that were stored, including those that replaced an older value.
    pub(super) admissions: Gauge,
    /// The entries that have left, indexed by [`Cause`].
    pub(super) departures: [Gauge; Cause::ALL.len()],
    pub(crate) loads: Gauge,
    /// In nanoseconds.
    pub(crate) load_time: Gauge,
    pub(crate) not_qualified: Gauge,
    /// The weight stored by writes that were a `Displacement`. Such weight was both missed and
    /// written, and is counted only here: `weight_missed` and `weight_written` leave it out.
    pub(super) weight_displacing: Gauge,
    pub(crate) weight_missed: Gauge,
    pub(super) weight_written: Gauge,
    pub(super) len: Gauge,
    pub(super) weight: Gauge,
    /// [`NEVER`] minus [`Self::next_sweep`], so that the default of 0 means that no sweep is
    /// needed.
    until_never: Gauge,
    /// The number of entries that are kept from eviction by pins, and the capacity that they take.
    pub(super) parked: Gauge,
    pub(super) parked_charge: Gauge,
    pub(super) too_heavy: Gauge,
    pub(super) all_pinned: Gauge,
    pub(super) outdated: Gauge,
    pub(crate) load_failures: Gauge,
    pub(crate) refreshes: Gauge,
    /// 1 if the shard was much shorter than the last one that it was compared with.
    pub(super) is_short: Gauge,
    /// `misses + admissions` at the last try to open the lock to readers.
    pub(super) writes_seen: Gauge,
}

impl Gauges {
    pub(super) fn evictable(&self) -> u64 {
        self.len.get().saturating_sub(self.parked.get())
    }

    /// The time from which the shard needs a sweep. Before it, no entry of the shard expires, and
    /// no memory that the shard is keeping is to be freed.
    #[inline]
    pub(super) fn next_sweep(&self) -> u64 {
        NEVER - self.until_never.get()
    }

    pub(super) fn set_next_sweep(&self, time: u64) {
        self.until_never.set(NEVER - time);
    }
}
