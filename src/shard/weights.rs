//! The weight and the [`Worth`] of each entry, by slot.
//!
//! A hit reads both, so they share a word, and the word is small so that many stay in the
//! processor's caches:
//!
//! ```text
//!  31                     8 7       0
//! +------------------------+---------+
//! |       weight:24        | worth:8 |
//! +------------------------+---------+
//! ```
//!
//! A weight that does not fit is kept in a map, with [`LARGE`] in its place in the word.

use std::collections::BTreeMap;

use super::column::Column;
use crate::policy::Worth;

/// The largest value of a word's weight field. It says that the real weight, which is at least
/// this, is in the map.
pub(super) const LARGE: u32 = u32::MAX >> u8::BITS;

#[derive(Default)]
pub(super) struct Weights {
    words: Column<u32>,
    large: BTreeMap<u32, u64>,
}

impl Weights {
    #[inline]
    pub(super) fn weight(&self, slot: u32) -> u64 {
        #[cold]
        fn large(weights: &Weights, slot: u32) -> u64 {
            weights.large[&slot]
        }
        match self.words[slot] >> u8::BITS {
            LARGE => large(self, slot),
            weight => weight.into(),
        }
    }

    /// The weight and the worth of a slot in the column's first chunk, unless the weight is
    /// [`LARGE`] or more.
    #[inline(always)]
    pub(super) fn get_near(&self, slot: u32) -> Option<(u64, Worth)> {
        let word = *self.words.first.get(slot as usize)?;
        (word >> u8::BITS != LARGE).then_some(((word >> u8::BITS).into(), Worth(word as i8)))
    }

    /// Sets a slot's weight to 0. [`Self::get_near`] must have found the slot.
    #[inline(always)]
    pub(super) fn clear_near(&mut self, slot: u32) {
        self.words.first[slot as usize] = 0;
    }

    #[inline]
    pub(super) fn worth(&self, slot: u32) -> Worth {
        Worth(self.words[slot] as i8)
    }

    /// Stores a slot's weight and worth, and returns its old weight.
    #[inline(always)]
    pub(super) fn replace(&mut self, slot: u32, weight: u64, worth: Worth) -> u64 {
        #[cold]
        fn replace_large(large: &mut BTreeMap<u32, u64>, slot: u32, weight: u64) -> Option<u64> {
            if weight >= LARGE.into() { large.insert(slot, weight) } else { large.remove(&slot) }
        }
        let new = weight.min(LARGE.into()) as u32;
        let word = new << u8::BITS | u32::from(worth.0 as u8);
        let old = std::mem::replace(&mut self.words[slot], word) >> u8::BITS;
        if old == LARGE || new == LARGE {
            return replace_large(&mut self.large, slot, weight).unwrap_or(old.into());
        }
        old.into()
    }

    /// A short form of [`Self::replace`] for a slot in the column's first chunk. Both the old and
    /// the new weight must be below [`LARGE`].
    #[inline(always)]
    pub(super) fn fill_near(&mut self, slot: u32, weight: u64, worth: Worth) {
        self.words.first[slot as usize] = (weight as u32) << u8::BITS | u32::from(worth.0 as u8);
    }

    /// The bytes allocated for the words. The map is left out: if weights are bytes, each of its
    /// items stands for 16 MB or more.
    pub(super) fn heap(&self) -> usize {
        self.words.heap()
    }

    /// Makes sure that a slot exists. A new one weighs 0.
    pub(super) fn extend(&mut self, slot: u32) {
        self.words.get_or_extend(slot, || 0);
    }

    /// Forgets the slots from `len` on, which must weigh 0.
    pub(super) fn truncate(&mut self, len: u32) {
        self.words.truncate(len);
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        self.words.prefetch(slot);
    }
}
