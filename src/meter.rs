//! Adds up the heap that a cache takes for itself, so that it can be read at any time with no lock.
//!
//! Each part of a cache that can grow has an [`Account`], in which it notes its size whenever that has changed. A
//! cache's accounts add up in its [`Meter`], and the meters of a pool's members in the pool's.
//!
//! In a cache with a memory budget, each entry's weight includes a fixed *overhead*: an estimate of the cache's own bytes
//! for it. The *excess* is the heap that those overheads do not cover, such as the tuner's. It may be negative.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// The heap that a value in an `Arc` takes, with the two counts before it.
pub(crate) const fn bytes_in_arc<T>() -> usize {
    (2 * size_of::<usize>()).next_multiple_of(align_of::<T>()) + size_of::<T>()
}

/// The heap that a vector takes, without what its items point to.
pub(crate) fn bytes_of<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}

/// The heap that a hash table of this capacity takes: a power of two of items, with a control byte for each.
pub(crate) fn bytes_of_table<T>(capacity: usize) -> usize {
    if capacity == 0 { 0 } else { (capacity + 1).next_power_of_two() * (size_of::<T>() + 1) }
}

/// Totals in bytes. They order nothing, so loom need not see them.
#[derive(Default)]
pub(crate) struct Meter {
    bytes: AtomicI64,
    excess: AtomicI64,
    pool: Option<Arc<Meter>>,
}

impl Meter {
    /// A meter that also counts towards that of a pool, until it is dropped.
    pub(crate) fn within(pool: Option<Arc<Meter>>) -> Self {
        Self { bytes: AtomicI64::new(0), excess: AtomicI64::new(0), pool }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed).max(0) as u64
    }

    #[inline]
    pub(crate) fn excess(&self) -> i64 {
        self.excess.load(Relaxed)
    }

    /// Counts memory that stays for as long as the meter does.
    pub(crate) fn add_for_good(&self, bytes: usize) {
        self.add(bytes as i64, bytes as i64);
    }

    fn add(&self, bytes: i64, excess: i64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.excess.fetch_add(excess, Relaxed);
        self.pool.iter().for_each(|pool| pool.add(bytes, excess));
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.add(-self.bytes.load(Relaxed), -self.excess());
    }
}

/// One part's share of a meter, which it gives up when it is dropped.
pub(crate) struct Account {
    meter: Arc<Meter>,
    bytes: i64,
    excess: i64,
}

impl Account {
    /// A change in the excess alone is noted once it is one part in this many of the account. Otherwise each entry that
    /// is added to a filling cache would write to memory that all cores share.
    const GRAIN: i64 = 256;

    pub(crate) fn new(meter: &Arc<Meter>) -> Self {
        Self { meter: Arc::clone(meter), bytes: 0, excess: 0 }
    }

    /// An empty account with the same meter.
    pub(crate) fn sibling(&self) -> Self {
        Self::new(&self.meter)
    }

    /// Notes that the part now takes these bytes, and that its entries' overheads come to `covered`.
    pub(crate) fn set(&mut self, bytes: usize, covered: u64) {
        let (bytes, excess) = (bytes as i64, bytes as i64 - covered as i64);
        if bytes != self.bytes || (excess - self.excess).abs() > bytes / Self::GRAIN {
            self.meter.add(bytes - self.bytes, excess - self.excess);
            (self.bytes, self.excess) = (bytes, excess);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set(0, 0);
    }
}
