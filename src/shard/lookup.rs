//! Finding a key in a shard.
//!
//! The usual case is a straight line of few instructions, so that the processor can overlap the
//! cache misses of several calls. Shared fingerprints and full buckets are dealt with out of line.

use std::borrow::Borrow;

use super::{Entry, Found, Place, Shard};

impl<K, V> Shard<K, V> {
    #[inline(always)]
    pub(crate) fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Found
    where
        K: Borrow<Q>,
    {
        match self.find_entry(hash, key) {
            Some((slot, _)) => Found::Entry(slot),
            None => Found::Absent(self.pointer(hash)),
        }
    }

    /// A key's slot and entry.
    #[inline(always)]
    pub(crate) fn find_entry<Q: Eq + ?Sized>(
        &self,
        hash: u64,
        key: &Q,
    ) -> Option<(u32, &Entry<K, V>)>
    where
        K: Borrow<Q>,
    {
        match self.index.guess(hash) {
            Some(slot) => match self.entries.try_get(slot) {
                Some(entry) if entry.key.borrow() == key => return Some((slot, entry)),
                _ => {}
            },
            None if !self.index.has_overflowed(hash) => return None,
            None => {}
        }
        self.search(hash, key).map(|slot| (slot, self.entry(slot)))
    }

    #[cold]
    #[inline(never)]
    fn search<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<u32>
    where
        K: Borrow<Q>,
    {
        self.index.search(hash, |slot| {
            let entry = self.entry(slot);
            entry.has_hash(hash) && entry.key.borrow() == key
        })
    }

    /// The pointer of a key that has no entry.
    #[inline(always)]
    pub(crate) fn pointer(&self, hash: u64) -> Option<Place> {
        self.index.pointer(hash)
    }
}
