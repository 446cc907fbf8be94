//! One cache line of the index, and the vector operations that search it.
//!
//! A bucket has 15 *ways*. Each way holds one key's *record*, as a tag and a payload of 16 bits
//! each. The tags lie together, and so do the payloads, so that two vector comparisons test every
//! way.
//!
//! ```text
//! byte 0       2            28       30       32        34          60         62         64
//!      | tag 0 |    ...     | tag 14 | 0x8000 | payl. 0 |    ...    | payl. 14 | overflow |
//! ```
//!
//! A record is either an entry's, which names the slot that holds the key and value, or a
//! *pointer*, which is all that the meta-caches keep of a key with no value:
//!
//! ```text
//!                   tag                         payload
//!           15  14               0      15  14         8 7          0
//!         +---+------------------+    +-----------------------------+
//! entry   | 1 |  fingerprint:15  |    |  low 16 bits of the slot    |
//!         +---+------------------+    +---+-------------+-----------+
//! pointer | 0 |  fingerprint:15  |    | Q |  stages:7   |  stamp:8  |
//!         +---+------------------+    +---+-------------+-----------+
//! free    | 0 |        0         |    |              0              |
//!         +---+------------------+    +-----------------------------+
//! ```
//!
//! The fingerprint is a part of the key's hash (see `index`). A pointer's payload is its [`Marks`]:
//! whether the key's last request qualified it (`Q`), a bit for each *stage* (meta-cache) that the
//! key has entered, and the epoch of that request. A free way is all zeros, so it reads as a
//! pointer that no stage holds and needs no test of its own.
//!
//! The 16th tag and payload are not a way. That payload, `overflow`, counts the entries that found
//! this bucket full and went on to a later bucket.

use super::marks::{Marks, STAGES};
use crate::sync::Vector;

pub(super) const WAYS: usize = 15;
pub(super) const FINGERPRINT_BITS: u32 = 15;
/// The top bit of a tag, which is set in an entry's record and clear in a pointer.
pub(super) const ENTRY: u16 = 1 << FINGERPRINT_BITS;
/// The index of the payload that counts the entries which found the bucket full. The tag at this
/// index has the [`ENTRY`] bit, so that no search takes it for a pointer and overwrites the count.
const OVERFLOW: usize = WAYS;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    tags: [[u16; 8]; 2],
    payloads: [[u16; 8]; 2],
}

/// A set of ways, with bit i for way i. As an iterator it yields the lowest way first.
#[derive(Clone, Copy)]
pub(super) struct Ways(u32);

impl Iterator for Ways {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let first = (self.0 != 0).then(|| self.0.trailing_zeros() as usize % 16)?;
        self.0 &= self.0 - 1;
        Some(first)
    }
}

impl Bucket {
    pub(super) const EMPTY: Self = {
        let mut tags = [[0; 8]; 2];
        tags[OVERFLOW / 8][OVERFLOW % 8] = ENTRY;
        Self { tags, payloads: [[0; 8]; 2] }
    };

    #[inline]
    pub(super) fn tag(&self, way: usize) -> u16 {
        self.tags.as_flattened()[way % 16]
    }

    #[inline]
    pub(super) fn payload(&self, way: usize) -> u16 {
        self.payloads.as_flattened()[way % 16]
    }

    #[inline]
    pub(super) fn set(&mut self, way: usize, tag: u16, payload: u16) {
        self.tags.as_flattened_mut()[way % 16] = tag;
        self.set_payload(way, payload);
    }

    #[inline]
    pub(super) fn set_payload(&mut self, way: usize, payload: u16) {
        self.payloads.as_flattened_mut()[way % 16] = payload;
    }

    /// Applies `of` to the tags and payloads at indices 0 to 7, and then to those at 8 to 15.
    #[inline]
    fn halves(&self, of: impl Fn(Vector, Vector) -> Vector) -> [Vector; 2] {
        let half = |at: usize| of(Vector::new(self.tags[at]), Vector::new(self.payloads[at]));
        [half(0), half(1)]
    }

    /// The ways for which `test`, given the tags and the payloads, sets the top bit.
    #[inline]
    fn select(&self, test: impl Fn(Vector, Vector) -> Vector) -> Ways {
        Ways(Vector::signs(self.halves(test)) % (1 << WAYS))
    }

    #[inline]
    pub(super) fn with_tag(&self, tag: u16) -> Ways {
        self.select(|tags, _| tags.equals(Vector::splat(tag)))
    }

    /// The ways of the entries whose slots have these low 16 bits.
    #[inline]
    pub(super) fn with_slot(&self, slot: u16) -> Ways {
        self.select(|tags, payloads| tags & payloads.equals(Vector::splat(slot)))
    }

    /// The ways of the pointers that have the same fingerprint as `tag`, which is an entry's tag.
    #[inline]
    pub(super) fn pointing_to(&self, tag: u16) -> Ways {
        let (tag, entry) = (Vector::splat(tag), Vector::splat(ENTRY));
        Ways(Vector::signs(self.halves(|tags, _| (tags - tag).equals(entry))))
    }

    pub(super) fn entries(&self) -> Ways {
        self.select(|tags, _| tags)
    }

    /// The ways of the pointers that have any stage bit set, even if the stage has since evicted
    /// them.
    pub(super) fn pointers(&self) -> Ways {
        let stages = Vector::splat(Marks::new(STAGES, 0).bits());
        self.select(|tags, payloads| tags.not_and(Vector::splat(0).below(payloads & stages)))
    }

    /// A way that can be overwritten with no loss: a free way, or one whose pointer was only in the
    /// first stage and is older than `frontier`, the oldest stamp that this stage holds. Most
    /// pointers end like that, and one comparison finds them. A pointer that has qualified is never
    /// spare.
    #[inline]
    pub(super) fn spare_way(&self, frontier: u8) -> Option<usize> {
        let oldest = Vector::splat(Marks::new(1, frontier).bits());
        self.select(|tags, payloads| (payloads | tags).not_and(payloads - oldest)).next()
    }

    /// The way of the pointer with the lowest priority, or `None` if every way holds an entry.
    /// Pointers are compared by the stages that still hold them, the latest stage first, and then
    /// by their stamps.
    ///
    /// `frontiers` has the oldest stamp that each stage after the first holds. The first stage
    /// needs no frontier here, since the pointers that it has evicted are older than all that it
    /// holds.
    #[inline]
    pub(super) fn cheapest_way(&self, frontiers: &[u16]) -> Option<usize> {
        let stamp = Vector::splat(Marks::new(0, u8::MAX).bits());
        let mut stage = Vector::splat(Marks::new(1, 0).bits());
        let mut kept = [stage | stamp; 2];
        for &frontier in frontiers {
            stage = stage + stage;
            let held =
                self.halves(|_, it| (it & stamp).below(Vector::splat(frontier)).not_and(stage));
            kept = [kept[0] | held[0], kept[1] | held[1]];
        }
        // A pointer's priority gets the sign bit, which puts it below that of any entry.
        let signs = self.halves(|tags, _| tags.not_and(Vector::splat(ENTRY)));
        let priorities = [0, 1].map(|at| Vector::new(self.payloads[at]) & kept[at] | signs[at]);
        let least = priorities[0].least(priorities[1]).spread_least();
        Ways(Vector::signs(priorities.map(|priority| priority.equals(least) & priority))).next()
    }

    #[inline]
    pub(super) fn has_overflowed(&self) -> bool {
        self.payload(OVERFLOW) != 0
    }

    /// Adds `change` to the count of entries that found this bucket full. A count that reaches
    /// `u16::MAX` stays there, since its true value is then unknown.
    pub(super) fn count_overflow(&mut self, change: i16) {
        if self.payload(OVERFLOW) != u16::MAX {
            self.set_payload(OVERFLOW, self.payload(OVERFLOW).wrapping_add_signed(change));
        }
    }
}
