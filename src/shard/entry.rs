//! A key and its value, with one word of all else that the shard knows of them.

use std::num::NonZeroU64;

use super::index::Seat;
use super::marks::{MAIN, Marks, SHARD_BITS};

const SEAT_SHIFT: u32 = u16::BITS;
const SEAT: u64 = 0xf << SEAT_SHIFT;
/// Keeps `Entry::meta` above zero, so that a free slot costs no extra byte.
const OCCUPIED: NonZeroU64 = NonZeroU64::new(1 << (SHARD_BITS - 1)).unwrap();

/// Which list an entry is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// Keys that have not qualified.
    Window = 0,
    Main = 1,
}

impl Part {
    /// Its bit among an entry's lanes.
    #[inline]
    pub(super) fn lane(self) -> u8 {
        self as u8 * MAIN
    }
}

/// What an entry takes of the capacity. Never 0, or the number of entries would have no bound.
#[inline]
pub(crate) fn charge(weight: u64) -> u64 {
    weight.max(1)
}

pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    /// From the top: the hash, [`OCCUPIED`], the seat and the marks.
    meta: NonZeroU64,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(super) fn new((hash, seat): (u64, Seat), (key, value): (K, V), marks: Marks) -> Self {
        let low = u64::from(seat.0) << SEAT_SHIFT | u64::from(marks.bits());
        Self { key, value, meta: OCCUPIED | (hash >> SHARD_BITS << SHARD_BITS | low) }
    }

    /// The key's hash, but for the bits that choose the shard.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.meta.get()
    }

    #[inline]
    pub(super) fn has_hash(&self, hash: u64) -> bool {
        (self.hash() ^ hash) >> SHARD_BITS == 0
    }

    /// What leads to its record in the index.
    #[inline]
    pub(super) fn address(&self) -> (u64, Seat) {
        (self.hash(), Seat(((self.meta.get() & SEAT) >> SEAT_SHIFT) as u8))
    }

    pub(super) fn set_seat(&mut self, seat: Seat) {
        self.meta = OCCUPIED | (self.meta.get() & !SEAT | u64::from(seat.0) << SEAT_SHIFT);
    }

    #[inline]
    pub(super) fn marks(&self) -> Marks {
        Marks::from_bits(self.meta.get() as u16)
    }

    /// Only `Entries::refresh` may change the part.
    #[inline]
    pub(super) fn set_marks(&mut self, marks: Marks) {
        self.meta = OCCUPIED | (self.meta.get() & !u64::from(u16::MAX) | u64::from(marks.bits()));
    }

    #[inline]
    pub(crate) fn part(&self) -> Part {
        if self.marks().lanes & MAIN == 0 { Part::Window } else { Part::Main }
    }
}
