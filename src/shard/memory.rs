//! A shard's heap: measuring it, estimating it for each entry, and giving it back.

use super::entry::Entry;
use super::{Hints, Shard};
use crate::meter::bytes_in_arc;

/// The bytes of an entry's cell in the eviction order, plus those of the word with its weight.
const COLUMN_BYTES: usize = 8;
/// The bytes of index for each entry, including the pointers (records of keys with no value) that
/// `auto` keeps under its first setting.
const INDEX_BYTES: usize = 14;
/// The bytes of one time in the deadlines, with its share of the tree of bounds above it.
const TIME_BYTES: usize = 9;
/// Arrays are longer than the entries need by about `1 / SPARE`.
const SPARE: usize = 32;

impl<K, V> Shard<K, V> {
    /// The bytes that a shard can expect to take for each entry, with its key and value but not
    /// what they point to. `times` is the number of times, for expiry or refresh, that each entry
    /// has.
    pub(crate) fn overhead(times: usize) -> u64 {
        let arrays = size_of::<Option<Entry<K, V>>>() + COLUMN_BYTES + times * TIME_BYTES;
        (arrays + arrays / SPARE + INDEX_BYTES) as u64
    }

    /// The bytes that the shard has allocated, without what keys and values point to.
    pub(crate) fn heap(&self) -> usize {
        let deadlines = self.deadlines.as_ref().map_or(0, |deadlines| deadlines.heap());
        let groups = self.groups.as_ref().map_or(0, |groups| groups.heap());
        let parts = self.tables.heap() + self.slab.heap() + self.order.heap();
        parts + deadlines + groups + bytes_in_arc::<Hints>()
    }

    /// Reports the size of the heap to the shard's account. It is called after each large change,
    /// and now and then to catch the small ones.
    #[inline(never)]
    pub(crate) fn note_heap(&mut self) {
        let bytes = self.account.as_ref().map_or(0, |_| self.heap());
        let covered = self.len() * self.rules.shape.overhead;
        self.account.iter_mut().for_each(|account| account.set(bytes, covered));
    }

    /// Whether the shard has memory that [`Self::shrink`] would give back.
    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        self.slab.is_sparse() | self.tables.is_sparse()
    }

    /// Gives back the memory of up to `slots` vacant slots, and shrinks at most one table. Entries
    /// may move to other slots.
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

    /// Gives back all vacant slots, and the spare memory that the entries and deadlines keep to
    /// grow into. Entries may move to other slots.
    #[cold]
    pub(crate) fn compact(&mut self) {
        while self.slab.has_vacant_slots() {
            self.give_up_last_slot();
        }
        self.slab.fit();
        self.deadlines.iter_mut().for_each(|deadlines| deadlines.fit());
        self.note_heap();
    }

    /// Shortens every column by one slot. If the last slot has an entry, that moves to a vacant
    /// slot.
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
