//! A shard's figures that can be read without its lock. Only the lock's holder writes them.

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

/// What hits count, in a shard or in a stripe of readers.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Hits {
    pub(crate) count: Gauge,
    pub(crate) weight: Gauge,
    /// The bits of an `f64`.
    pub(super) cost: Gauge,
}

/// In the order of how many calls write them, so that most calls write one or two cache lines.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Gauges {
    pub(crate) hits: Hits,
    pub(crate) misses: Gauge,
    pub(super) admissions: Gauge,
    /// By cause.
    pub(super) departures: [Gauge; Cause::ALL.len()],
    pub(crate) loads: Gauge,
    /// In nanoseconds.
    pub(crate) load_time: Gauge,
    pub(crate) not_qualified: Gauge,
    /// The weight of the short writes, each of which was both missed and written. The next two leave those out.
    pub(super) weight_displacing: Gauge,
    pub(crate) weight_missed: Gauge,
    pub(super) weight_written: Gauge,
    pub(super) len: Gauge,
    pub(super) weight: Gauge,
    /// [`NEVER`] less the shard's next due time.
    until_never: Gauge,
    /// The entries that cannot be evicted, and their charge.
    pub(super) parked: Gauge,
    pub(super) parked_charge: Gauge,
    pub(super) too_heavy: Gauge,
    pub(super) all_pinned: Gauge,
    pub(super) outdated: Gauge,
    pub(crate) load_failures: Gauge,
    pub(crate) refreshes: Gauge,
    /// 1 if the shard was much shorter than the last one that it was compared with.
    pub(super) is_short: Gauge,
    /// The misses and admissions at the last try to open the lock.
    pub(super) writes_seen: Gauge,
}

impl Gauges {
    pub(super) fn evictable(&self) -> u64 {
        self.len.get().saturating_sub(self.parked.get())
    }

    /// No entry of the shard expires before this time.
    #[inline]
    pub(super) fn next_due(&self) -> u64 {
        NEVER - self.until_never.get()
    }

    pub(super) fn set_next_due(&self, due: u64) {
        self.until_never.set(NEVER - due);
    }
}
