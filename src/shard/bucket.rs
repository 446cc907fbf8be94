//! One cache line of the index, and the vector operations on it.
//!
//! A bucket has 15 *seats*, each a tag and a payload of 16 bits:
//!
//! ```text
//!            tag                  payload
//! entry      1  fingerprint:15    the low bits of its slot
//! pointer    0  fingerprint:15    its marks
//! ```
//!
//! A free seat is all zeros, and so reads as a pointer that no stage holds.

use wide::{i8x16, i16x16};

use super::marks::{Marks, STAGES};

pub(super) const SEATS: usize = 15;
pub(super) const FINGERPRINT_BITS: u32 = 15;
/// The tag's top bit.
pub(super) const ENTRY: u16 = 1 << FINGERPRINT_BITS;
/// This lane's payload counts the entries that found the bucket full. Its tag is an entry's, so
/// that it is never given away.
const OVERFLOW: usize = SEATS;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    tags: [u16; 16],
    payloads: [u16; 16],
}

#[inline(always)]
fn vector(lanes: [u16; 16]) -> i16x16 {
    wide::bytemuck::cast(lanes)
}

#[inline(always)]
fn splat(value: u16) -> i16x16 {
    i16x16::splat(value.cast_signed())
}

/// The lanes' top bits.
#[inline(always)]
fn signs(lanes: i16x16) -> u32 {
    i8x16::from_i16x16_saturate(lanes).to_bitmask()
}

#[inline(always)]
fn first(seats: u32) -> Option<usize> {
    (seats != 0).then(|| seats.trailing_zeros() as usize % 16)
}

fn each(mut seats: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || first(seats).inspect(|_| seats &= seats - 1))
}

impl Bucket {
    pub(super) const EMPTY: Self = {
        let mut tags = [0; 16];
        tags[OVERFLOW] = ENTRY;
        Self { tags, payloads: [0; 16] }
    };

    #[inline(always)]
    pub(super) fn tag(&self, seat: usize) -> u16 {
        self.tags[seat % 16]
    }

    #[inline(always)]
    pub(super) fn payload(&self, seat: usize) -> u16 {
        self.payloads[seat % 16]
    }

    #[inline(always)]
    pub(super) fn set(&mut self, seat: usize, tag: u16, payload: u16) {
        (self.tags[seat % 16], self.payloads[seat % 16]) = (tag, payload);
    }

    #[inline(always)]
    pub(super) fn set_payload(&mut self, seat: usize, payload: u16) {
        self.payloads[seat % 16] = payload;
    }

    /// The first lane with this tag. For one entry's tag in 32,768 that may be the lane of the
    /// overflow count, so check the slot that it names.
    #[inline(always)]
    pub(super) fn first_with(&self, tag: u16) -> Option<usize> {
        first(signs(vector(self.tags).simd_eq(splat(tag))))
    }

    /// Every seat with this tag.
    pub(super) fn all_with(&self, tag: u16) -> impl Iterator<Item = usize> + use<> {
        each(signs(vector(self.tags).simd_eq(splat(tag))) % (1 << SEATS))
    }

    /// The seats of the pointers whose marks are not blank.
    pub(super) fn pointers(&self) -> impl Iterator<Item = usize> + use<> {
        each(signs(!(vector(self.tags) | vector(self.payloads).simd_eq(splat(0)))))
    }

    /// A seat that is free, or whose pointer was in the first stage alone and is older than that
    /// stage's frontier. Most pointers end that way, and it takes one comparison to see.
    #[inline(always)]
    pub(super) fn spare_seat(&self, frontier: u8) -> Option<usize> {
        let (tags, payloads) = (vector(self.tags), vector(self.payloads));
        let below = payloads - splat(Marks { lanes: 1, stamp: frontier }.bits());
        first(signs(below & !(payloads | tags)))
    }

    /// The seat of the pointer of least worth, given the frontier of each stage in use.
    #[inline(always)]
    pub(super) fn cheapest_seat(&self, frontiers: &[u8]) -> Option<usize> {
        let (tags, payloads) = (vector(self.tags), vector(self.payloads));
        let mut kept = splat(Marks { lanes: 0, stamp: u8::MAX }.bits());
        let (stamps, mut lane) = (payloads & kept, splat(Marks { lanes: 1, stamp: 0 }.bits()));
        for &frontier in frontiers {
            kept |= lane & !stamps.simd_lt(splat(frontier.into()));
            lane += lane;
        }
        let most = splat(Marks { lanes: STAGES, stamp: u8::MAX }.bits());
        let worth: i16x16 = payloads & kept | (tags >> 15_u32) & most;
        first(signs(worth.simd_eq(i16x16::splat(worth.reduce_min())) & !tags))
    }

    #[inline(always)]
    pub(super) fn has_overflowed(&self) -> bool {
        self.payloads[OVERFLOW] != 0
    }

    /// Adds to the count of entries that passed this bucket by. A count that fills up stays full.
    pub(super) fn count_overflow(&mut self, change: i16) {
        let count = &mut self.payloads[OVERFLOW];
        if *count != u16::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }
}
