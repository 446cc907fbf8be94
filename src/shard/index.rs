//! One hash table for entries and pointers, so that a request is one probe of one cache line.
//!
//! A bucket is 15 records and a count of the entries that overflowed it. A record is 32 bits:
//!
//! ```text
//! used:1  fingerprint:14  slot or marks:16  pointer:1
//! ```
//!
//! A *pointer* is all that a meta-cache holds of a key. It lives in its home bucket only, and
//! gives way when that is full. In a shard of more than 65,536 entries, the slot takes the
//! fingerprint's low bits.
//!
//! Bucket and fingerprint together spell the top `precision` bits of the hash. That is how a
//! pointer finds its new bucket when the table changes size, with no key to hash.

use prefetch_index::prefetch_index;
use wide::{i8x16, i16x8, i16x16, i32x8};

use super::marks::{Marks, STAGES};

pub(super) const RECORDS: usize = 15;
const OVERFLOW: usize = RECORDS;
const USED: u32 = 1 << 31;
const POINTER: u32 = 1;
const PAYLOAD_BITS: u32 = 16;
const FINGERPRINT_BITS: u32 = 14;
const FINGERPRINT: u64 = (1 << FINGERPRINT_BITS) - 1;
const TAG_SHIFT: u32 = PAYLOAD_BITS + 1;
const FULL_TAG: u32 = u32::MAX << TAG_SHIFT;
/// Each doubling that keeps the pointers costs a bit of fingerprint. At this loss, about 1% of
/// lookups would match another key's pointer, so the pointers are dropped instead.
const MOST_BITS_LOST: u32 = 3;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bucket([u32; 16]);

impl Bucket {
    /// The records that equal `value` under `mask`, as bits.
    #[inline(always)]
    fn matching(&self, value: u32, mask: u32) -> u32 {
        let half = |at: usize| {
            let records = i32x8::from_array(std::array::from_fn(|lane| self.0[at + lane] as i32));
            let equal = (records & i32x8::splat(mask as i32)).simd_eq(i32x8::splat(value as i32));
            i16x8::from_i32x8_saturate(equal).to_array()
        };
        // Packing first takes half the instructions of a bit mask from 32-bit lanes.
        let (low, high) = (half(0), half(8));
        let both = std::array::from_fn(|lane| if lane < 8 { low[lane] } else { high[lane - 8] });
        i8x16::from_i16x16_saturate(i16x16::from_array(both)).to_bitmask() & ((1 << RECORDS) - 1)
    }
}

/// Where a record is, until the next insertion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place(usize);

/// What the index knows of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Entry(u32),
    /// No entry, but perhaps a pointer.
    Absent(Option<Place>),
}

pub(super) enum Record {
    Entry(u32),
    Pointer(Marks),
}

pub(super) struct Index {
    buckets: Box<[Bucket]>,
    /// 64 less the precision.
    shift: u32,
    /// The bits of an entry's record that are not its slot.
    tag_mask: u32,
}

#[inline]
fn marks(record: u32) -> Marks {
    Marks::from_bits((record >> 1) as u16)
}

#[inline]
fn pointer(tag: u32, marks: Marks) -> u32 {
    tag & FULL_TAG | u32::from(marks.bits()) << 1 | POINTER
}

impl Index {
    /// An empty table for slots below `slots`.
    pub(super) fn new(buckets: usize, slots: usize) -> Self {
        let slot_bits = (slots.max(1).ilog2() + 1).clamp(PAYLOAD_BITS, 30);
        Self {
            buckets: vec![Bucket([0; 16]); buckets].into(),
            shift: 64 - FINGERPRINT_BITS - buckets.ilog2(),
            tag_mask: u32::MAX << (slot_bits + 1),
        }
    }

    /// Lowers this empty table's precision so that it can take the pointers of `old`, unless
    /// too little would be left.
    pub(super) fn match_precision(&mut self, old: &Self) -> bool {
        let enough = old.shift < self.shift + MOST_BITS_LOST;
        if enough {
            self.shift = self.shift.max(old.shift);
        }
        enough
    }

    #[inline]
    pub(super) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub(super) fn can_name(&self, slot: u32) -> bool {
        slot <= !self.tag_mask >> 1
    }

    /// The slot that an entry's record names.
    #[inline(always)]
    fn slot(&self, record: u32) -> u32 {
        (record & !self.tag_mask) >> 1
    }

    /// The home bucket and the full tag.
    #[inline]
    fn locate(&self, hash: u64) -> (usize, u32) {
        let position = hash >> self.shift;
        let home = (u128::from(position << self.shift) * self.buckets.len() as u128) >> 64;
        (home as usize, USED | (position as u32) << TAG_SHIFT)
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch_index(&self.buckets, self.locate(hash).0);
    }

    /// The slot in the first record of the home bucket that may be the key's entry. It is the right
    /// one for about 99% of present keys, and takes no loop to find.
    #[inline(always)]
    pub(super) fn guess(&self, hash: u64) -> Option<u32> {
        let (home, tag) = self.locate(hash);
        let bucket = self.buckets.get(home)?;
        let lane = bucket.matching(tag & self.tag_mask, self.tag_mask).trailing_zeros();
        Some(self.slot(*bucket.0.get(lane as usize)?))
    }

    #[inline(always)]
    pub(super) fn find(&self, hash: u64, mut is_key: impl FnMut(u32) -> bool) -> Found {
        let (home, tag) = self.locate(hash);
        let (mut at, mut place) = (home, None);
        loop {
            let bucket = &self.buckets[at];
            let mut matches = bucket.matching(tag & self.tag_mask, self.tag_mask);
            while matches != 0 {
                let lane = matches.trailing_zeros() as usize % 16;
                matches &= matches - 1;
                let record = bucket.0[lane];
                if record & POINTER == 0 {
                    let slot = self.slot(record);
                    if is_key(slot) {
                        return Found::Entry(slot);
                    }
                } else if at == home && record & FULL_TAG == tag {
                    place = Some(Place(at * 16 + lane));
                }
            }
            if bucket.0[OVERFLOW] == 0 {
                return Found::Absent(place);
            }
            at = self.after(at);
            if at == home {
                return Found::Absent(place);
            }
        }
    }

    #[inline]
    pub(super) fn marks_at(&self, Place(place): Place) -> Marks {
        marks(self.buckets[place / 16].0[place % 16])
    }

    /// Rewrites a pointer.
    #[inline]
    pub(super) fn set_marks(&mut self, Place(place): Place, marks: Marks) {
        let record = &mut self.buckets[place / 16].0[place % 16];
        *record = pointer(*record, marks);
    }

    /// Turns a key's pointer into its entry.
    #[inline]
    pub(super) fn set_entry(&mut self, Place(place): Place, slot: u32) {
        let record = &mut self.buckets[place / 16].0[place % 16];
        *record = *record & self.tag_mask | slot << 1;
    }

    /// A free record in the bucket. Pointers that no stage holds any more go first, then the
    /// least valuable one, which is returned.
    #[inline(always)]
    fn vacate(&mut self, at: usize, held: impl Fn(Marks) -> u8) -> Option<(usize, Option<Marks>)> {
        let bucket = &mut self.buckets[at];
        match bucket.matching(0, USED) {
            0 => Self::sweep(bucket, held),
            free => Some((free.trailing_zeros() as usize, None)),
        }
    }

    #[inline(never)]
    fn sweep(bucket: &mut Bucket, held: impl Fn(Marks) -> u8) -> Option<(usize, Option<Marks>)> {
        // Most often some pointers are dead, and finding those takes half the work.
        let mut dead = 0_u32;
        for &record in bucket.0[..RECORDS].iter().rev() {
            dead = 2 * dead + u32::from(held(marks(record)) & STAGES == 0);
        }
        dead &= bucket.matching(POINTER, POINTER);
        if dead != 0 {
            let mut lanes = [0; 16];
            lanes.iter_mut().enumerate().for_each(|(lane, bit)| *bit = dead & 1 << lane);
            bucket
                .0
                .iter_mut()
                .zip(lanes)
                .for_each(|(record, bit)| *record = if bit == 0 { *record } else { 0 });
            return Some((dead.trailing_zeros() as usize, None));
        }
        let mut least = u32::MAX;
        for (lane, record) in (0..).zip(&bucket.0[..RECORDS]) {
            let marks = marks(*record);
            let lanes = held(marks) & STAGES;
            let worth = u32::from(Marks { lanes, ..marks }.bits()) << 4 | lane;
            let is_pointer = *record & POINTER != 0;
            least = least.min(std::hint::select_unpredictable(is_pointer, worth, u32::MAX));
        }
        let lost = Marks::from_bits((least >> 4) as u16);
        (least != u32::MAX).then_some((least as usize % 16, Some(lost)))
    }

    /// Adds a pointer. Returns the live pointer that was lost for it, which may be itself.
    #[inline(always)]
    pub(super) fn add_pointer(
        &mut self,
        hash: u64,
        marks: Marks,
        held: impl Fn(Marks) -> u8,
    ) -> Option<Marks> {
        let (home, tag) = self.locate(hash);
        let Some((lane, lost)) = self.vacate(home, held) else { return Some(marks) };
        self.buckets[home].0[lane % 16] = pointer(tag, marks);
        lost
    }

    /// Adds an entry, for which the table must have room. Returns the pointer lost for it.
    #[inline(always)]
    pub(super) fn add_entry(
        &mut self,
        hash: u64,
        slot: u32,
        held: impl Fn(Marks) -> u8,
    ) -> Option<Marks> {
        let (mut at, tag) = self.locate(hash);
        loop {
            if let Some((lane, lost)) = self.vacate(at, &held) {
                self.buckets[at].0[lane % 16] = tag & self.tag_mask | slot << 1;
                return lost;
            }
            self.buckets[at].0[OVERFLOW] += 1;
            at = self.after(at);
        }
    }

    /// Removes an entry, and leaves a pointer if `marks` has lanes. Returns that pointer if it
    /// found no place.
    #[inline(always)]
    pub(super) fn remove_entry(&mut self, hash: u64, slot: u32, marks: Marks) -> Option<Marks> {
        let (home, tag) = self.locate(hash);
        let mut at = home;
        loop {
            let bucket = &mut self.buckets[at];
            let found = bucket.matching(tag & self.tag_mask | slot << 1, u32::MAX);
            if found != 0 {
                let stays = (at == home) & (marks.lanes != 0);
                bucket.0[found.trailing_zeros() as usize % 16] =
                    std::hint::select_unpredictable(stays, pointer(tag, marks), 0);
                return (at != home).then_some(marks);
            }
            bucket.0[OVERFLOW] -= 1;
            at = self.after(at);
        }
    }

    /// The record at a position below `buckets() * RECORDS`.
    pub(super) fn record(&self, position: usize) -> Option<(Place, Record)> {
        let (at, lane) = (position / RECORDS, position % RECORDS);
        let record = self.buckets[at].0[lane];
        let content = match record & POINTER {
            POINTER => Record::Pointer(marks(record)),
            _ => Record::Entry(self.slot(record)),
        };
        (record != 0).then_some((Place(at * 16 + lane), content))
    }

    /// Rewrites every pointer, and drops those left in no stage. Returns how many remain.
    pub(super) fn rewrite_pointers(&mut self, rewrite: impl Fn(Marks) -> Marks) -> usize {
        let mut remaining = 0;
        for bucket in &mut self.buckets {
            for record in &mut bucket.0[..RECORDS] {
                let new = rewrite(marks(*record));
                let (is_pointer, stays) = (*record & POINTER != 0, new.lanes & STAGES != 0);
                let rewritten = std::hint::select_unpredictable(stays, pointer(*record, new), 0);
                *record = std::hint::select_unpredictable(is_pointer, rewritten, *record);
                remaining += usize::from(is_pointer & stays);
            }
        }
        remaining
    }

    /// Visits every pointer, with as much of its hash as is known.
    pub(super) fn for_each_pointer(&self, mut visit: impl FnMut(u64, Marks)) {
        for (at, bucket) in self.buckets.iter().enumerate() {
            let mut pointers = bucket.matching(POINTER, POINTER);
            let first = ((at as u128) << (64 - self.shift)).div_ceil(self.buckets() as u128) as u64;
            while pointers != 0 {
                let record = bucket.0[pointers.trailing_zeros() as usize];
                pointers &= pointers - 1;
                let offset = u64::from(record >> TAG_SHIFT).wrapping_sub(first) & FINGERPRINT;
                visit((first + offset) << self.shift, marks(record));
            }
        }
    }
}
