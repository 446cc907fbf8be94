//! A key and its value, with eight bytes of all else that a lookup needs.

use std::num::NonZeroU16;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::marks::{DROPPED_BITS, Marks};

/// Keeps an entry's marks above zero, so that a vacant slot costs no extra byte. Only a pointer has
/// another use for this bit.
const OCCUPIED: NonZeroU16 = NonZeroU16::new(1 << 15).unwrap();

/// In place of a tick: the entry has not been used since it took its place.
pub(super) const UNUSED: u8 = 0;
/// In place of a tick: it has, and so will its next use change something.
pub(super) const USED: u8 = 2;
/// A tick has this bit. An entry lacks it if a request would change more than its time.
pub(super) const SETTLED: u8 = 1;

/// What an entry takes of the capacity. Never 0, or the number of entries would have no bound.
#[inline]
pub(crate) fn charge(weight: u64) -> u64 {
    weight.max(1)
}

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    /// The hash, but for its [`DROPPED_BITS`].
    hash_high: u32,
    hash_low: u8,
    /// The tick of its last use. Readers write it side by side, and any of their values is right, so
    /// loom need not see it.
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

    /// The key's hash, but for its [`DROPPED_BITS`].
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
