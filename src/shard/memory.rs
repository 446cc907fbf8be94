//! The heap that a shard takes: what it is, what to expect for each entry, and giving it back.

use super::entry::Entry;
use super::{Hints, Shard};
use crate::meter::bytes_in_arc;

/// An entry's cell in the order, and the word with its weight.
const COLUMN_BYTES: usize = 8;
/// An entry's part of the index, with the pointers that `auto` starts by keeping.
const INDEX_BYTES: usize = 14;
/// A time in the deadlines, with its part of the tree above it.
const TIME_BYTES: usize = 9;
/// Arrays are about one part in this many longer than the entries need.
const SLACK: usize = 32;

impl<K, V> Shard<K, V> {
    /// The bytes that a shard can expect to take for each entry, with its key and value but not what they point to.
    /// Each entry has this many times of expiry or refresh.
    pub(crate) fn overhead(times: usize) -> u64 {
        let arrays = size_of::<Option<Entry<K, V>>>() + COLUMN_BYTES + times * TIME_BYTES;
        (arrays + arrays / SLACK + INDEX_BYTES) as u64
    }

    /// The bytes that it has allocated, without what keys and values point to.
    pub(crate) fn heap(&self) -> usize {
        let deadlines = self.deadlines.as_ref().map_or(0, |deadlines| deadlines.heap());
        let groups = self.groups.as_ref().map_or(0, |groups| groups.heap());
        let parts = self.tables.heap() + self.slab.heap() + self.order.heap();
        parts + deadlines + groups + bytes_in_arc::<Hints>()
    }

    /// Brings its account up to date. This follows each large change, and comes now and then to catch the small ones.
    #[inline(never)]
    pub(crate) fn note_heap(&mut self) {
        let bytes = self.account.as_ref().map_or(0, |_| self.heap());
        let covered = self.len() * self.rules.shape.overhead;
        self.account.iter_mut().for_each(|account| account.set(bytes, covered));
    }

    /// Whether it has memory to give back.
    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        self.slab.is_sparse() | self.tables.is_sparse()
    }

    /// Gives memory back: this many slots at most, and one table's. Slots change.
    #[cold]
    pub(crate) fn shrink(&mut self, slots: u32) {
        for _ in 0..slots {
            if !self.slab.is_sparse() {
                break;
            }
            self.give_up_last_slot();
        }
        if self.tables.is_sparse() {
            self.shrink_a_table();
        }
        self.note_heap();
    }

    /// Gives back even the vacant slots and the room to grow into that a shard usually keeps. Slots change.
    #[cold]
    pub(crate) fn compact(&mut self) {
        while self.slab.has_vacant_slots() {
            self.give_up_last_slot();
        }
        self.slab.fit();
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.fit());
        self.note_heap();
    }

    /// Shortens every column by one slot. If that has an entry, the entry moves to a vacant slot.
    fn give_up_last_slot(&mut self) {
        let (moved, last) = (self.slab.shorten(), self.slab.slots());
        if let Some(slot) = moved {
            let hash = self.entry(slot).hash();
            self.tables.of_mut(hash).follow(hash, last, slot);
        }
        self.order.shorten(last, moved);
        self.deadlines.iter_mut().for_each(|it| it.shorten(last, moved));
        self.groups.iter_mut().for_each(|it| it.shorten(last, moved));
    }
}
