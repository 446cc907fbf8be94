//! One cache line of the index, and the vector operations on it.
//!
//! A bucket has 15 *ways*, each a tag and a payload of 16 bits:
//!
//! ```text
//!            tag                  payload
//! entry      1  fingerprint:15    the low bits of its slot
//! pointer    0  fingerprint:15    its marks
//! ```
//!
//! A free way is all zeros, and so reads as a pointer that no stage holds.

use super::marks::{Marks, STAGES};
use crate::sync::Vector;

pub(super) const WAYS: usize = 15;
pub(super) const FINGERPRINT_BITS: u32 = 15;
/// The tag's top bit.
pub(super) const ENTRY: u16 = 1 << FINGERPRINT_BITS;
/// The payload after the ways counts the entries that found the bucket full. Its tag is an
/// entry's, so that it is never given away.
const OVERFLOW: usize = WAYS;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    tags: [[u16; 8]; 2],
    payloads: [[u16; 8]; 2],
}

/// A set of ways, which yields them from the first.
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

    /// Applies a function of the tags and the payloads to both halves.
    #[inline]
    fn halves(&self, of: impl Fn(Vector, Vector) -> Vector) -> [Vector; 2] {
        let half = |at: usize| of(Vector::new(self.tags[at]), Vector::new(self.payloads[at]));
        [half(0), half(1)]
    }

    /// The ways in which such a function sets the top bit.
    #[inline]
    fn select(&self, test: impl Fn(Vector, Vector) -> Vector) -> Ways {
        Ways(Vector::signs(self.halves(test)) % (1 << WAYS))
    }

    #[inline]
    pub(super) fn with_tag(&self, tag: u16) -> Ways {
        self.select(|tags, _| tags.equals(Vector::splat(tag)))
    }

    #[inline]
    pub(super) fn with_slot(&self, slot: u16) -> Ways {
        self.select(|tags, payloads| tags & payloads.equals(Vector::splat(slot)))
    }

    /// The ways of the pointers with the fingerprint of an entry's tag.
    #[inline]
    pub(super) fn pointing_to(&self, tag: u16) -> Ways {
        let (tag, entry) = (Vector::splat(tag), Vector::splat(ENTRY));
        Ways(Vector::signs(self.halves(|tags, _| (tags - tag).equals(entry))))
    }

    pub(super) fn entries(&self) -> Ways {
        self.select(|tags, _| tags)
    }

    /// The pointers that have entered some stage.
    pub(super) fn pointers(&self) -> Ways {
        let stages = Vector::splat(Marks::new(STAGES, 0).bits());
        self.select(|tags, payloads| tags.clears(Vector::splat(0).below(payloads & stages)))
    }

    /// A way that is free, or whose pointer was in the first stage alone and is older than that
    /// stage's frontier. Most pointers end that way, and it takes one comparison to see.
    #[inline]
    pub(super) fn spare_way(&self, frontier: u8) -> Option<usize> {
        let oldest = Vector::splat(Marks::new(1, frontier).bits());
        self.select(|tags, payloads| (payloads | tags).clears(payloads - oldest)).next()
    }

    /// The way of the pointer of least worth, given the frontiers of the stages after the first. That
    /// one needs none, since what it has lost is older than all that it holds.
    #[inline]
    pub(super) fn cheapest_way(&self, frontiers: &[u16]) -> Option<usize> {
        let stamp = Vector::splat(Marks::new(0, u8::MAX).bits());
        let mut stage = Vector::splat(Marks::new(1, 0).bits());
        let mut kept = [stage | stamp; 2];
        for &frontier in frontiers {
            stage = stage + stage;
            let held =
                self.halves(|_, it| (it & stamp).below(Vector::splat(frontier)).clears(stage));
            kept = [kept[0] | held[0], kept[1] | held[1]];
        }
        // A pointer's worth is negative, and so below any entry's.
        let signs = self.halves(|tags, _| tags.clears(Vector::splat(ENTRY)));
        let worths = [0, 1].map(|at| Vector::new(self.payloads[at]) & kept[at] | signs[at]);
        let least = worths[0].least(worths[1]).spread_least();
        Ways(Vector::signs(worths.map(|worth| worth.equals(least) & worth))).next()
    }

    #[inline]
    pub(super) fn has_overflowed(&self) -> bool {
        self.payload(OVERFLOW) != 0
    }

    /// Adds to the count of entries that passed this bucket by. A count that fills up stays full.
    pub(super) fn count_overflow(&mut self, change: i16) {
        if self.payload(OVERFLOW) != u16::MAX {
            self.set_payload(OVERFLOW, self.payload(OVERFLOW).wrapping_add_signed(change));
        }
    }
}
