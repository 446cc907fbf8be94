//! An entry: a key and its value, with eight bytes that hold everything else a lookup needs.
//!
//! The eight bytes are four fields, whose order in memory is left to the compiler:
//!
//! ```text
//!             31                                                    0
//!            +-------------------------------------------------------+
//! hash_high  |               bits 63 to 32 of the hash               |
//!            +-------------------------------------------------------+
//!             7                         0
//!            +---------------------------+
//! hash_low   | bits 31 to 24 of the hash |
//!            +---------------------------+
//!             7               1     0
//!            +-----------------+---------+
//! tick       |  tick number:7  | SETTLED |    or UNUSED (0), or USED (2)
//!            +-----------------+---------+
//!                 15     14           8 7            0
//!            +----------+--------------+--------------+
//! marks      | OCCUPIED |   stages:7   |   stamp:8    |
//!            +----------+--------------+--------------+
//! ```
//!
//! The stored hash lets a shard find an entry's bucket without running the user's hasher. The
//! [`Marks`] say which meta-caches (*stages*) the key has entered, and when it was last requested.
//!
//! A *tick* is a step of the shard's logical clock. Tick numbers run from 2 to 127 and then start
//! again, and the shard's current tick always has the [`SETTLED`] bit. So one comparison of bytes
//! tells a lookup that a hit would change nothing, and need not write.

use std::num::NonZeroU16;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::marks::{DROPPED_BITS, Marks};

/// Set in every entry's marks so that they are never zero, which makes `Option<Entry>` no larger
/// than `Entry`. Only a pointer in the index has another use for this bit.
const OCCUPIED: NonZeroU16 = NonZeroU16::new(1 << 15).unwrap();

/// Stored in place of a tick for an entry that has not been used since it was inserted, or since it
/// last moved to the back of the window.
pub(super) const UNUSED: u8 = 0;
/// Stored in place of a tick for an entry that has been used, but not in the current tick. Its next
/// hit must update the eviction order.
pub(super) const USED: u8 = 2;
/// The low bit of a tick. It is clear in an entry whose next request may have more to do than renew
/// its due time, such as move its key a stage on. That request is then not skipped, even in the
/// same tick.
pub(super) const SETTLED: u8 = 1;

/// An entry's *charge*: what it takes of the capacity, in the weigher's unit. It is at least 1, or
/// the number of entries would have no bound.
#[inline]
pub(crate) fn charge(weight: u64) -> u64 {
    weight.max(1)
}

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    /// This and `hash_low` are the key's hash without its lowest [`DROPPED_BITS`] bits.
    hash_high: u32,
    hash_low: u8,
    /// The tick of the entry's last use. Concurrent readers may store to it, and whichever store
    /// wins is right, so it is a standard atomic that loom does not model.
    tick: AtomicU8,
    marks: NonZeroU16,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(super) fn new(hash: u64, key: K, value: V, marks: Marks) -> Self {
        let (hash_high, hash_low) = ((hash >> u32::BITS) as u32, (hash >> DROPPED_BITS) as u8);
        let (tick, marks) = (AtomicU8::new(UNUSED), OCCUPIED | marks.bits());
        Self { key, value, hash_high, hash_low, tick, marks }
    }

    /// The key's hash, with its lowest [`DROPPED_BITS`] bits zero.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        u64::from(self.hash_high) << u32::BITS | u64::from(self.hash_low) << DROPPED_BITS
    }

    #[inline]
    pub(super) fn marks(&self) -> Marks {
        Marks::from_bits(self.marks.get() ^ OCCUPIED.get())
    }

    #[inline]
    pub(super) fn set_marks(&mut self, marks: Marks) {
        self.marks = OCCUPIED | marks.bits();
    }

    #[inline]
    pub(super) fn tick(&self) -> u8 {
        self.tick.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_tick(&self, tick: u8) {
        self.tick.store(tick, Relaxed);
    }
}
