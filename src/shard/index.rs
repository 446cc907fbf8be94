//! One hash table for entries and pointers, so that a request probes one cache line.
//!
//! A key has one *record*, in a way of a bucket (`bucket` draws both). The record of an entry names
//! the entry's slot. A *pointer* is the record of a key with no value, and is all that the
//! meta-caches hold of that key. When an entry is evicted, its record becomes a pointer in place.
//!
//! A pointer lives only in its key's *home* bucket. If that is full, a new record overwrites the
//! least valuable pointer. An entry goes on to the next bucket only if its home holds nothing but
//! entries, and each bucket that it passes counts it, so that a lookup knows when to stop.
//!
//! An index serves the hashes that share their top `depth` bits. The bits after those are a key's
//! *code*:
//!
//! ```text
//!  63                                        shift              0
//! +-------------+---------------------------------+--------------+
//! | depth bits  |       code: up to 32 bits       |   not used   |
//! +-------------+--------------+------------------+--------------+
//!                              |  fingerprint:15  |
//!                              +------------------+
//! home = code * buckets / 2^(bits in a code)
//! ```
//!
//! No bucket is home to more than 2^15 codes, so a record's bucket and fingerprint together give
//! back its code. That is how a pointer finds its new bucket when the table changes size, although
//! it has no key to hash.

use super::ages::Ages;
use super::bucket::{Bucket, ENTRY, FINGERPRINT_BITS, WAYS};
use super::marks::{DROPPED_BITS, Marks};
use crate::sync::prefetch;

/// A pointer's code cannot get longer, so each doubling of the index that keeps the pointers costs
/// a bit of fingerprint. With this many bits lost, about 1% of lookups would match another key's
/// pointer, so the pointers are dropped instead.
const MOST_BITS_LOST: u32 = 4;

/// The number of a key's home bucket, and the tag that the record of its entry has.
#[derive(Clone, Copy)]
pub(super) struct Home {
    at: usize,
    tag: u16,
}

/// The bucket and way of a record. It is valid until the next insertion.
#[derive(Clone, Copy)]
pub(super) struct Place {
    at: usize,
    way: usize,
}

/// What a lookup found for a key with no entry: its home, and its pointer if it has one. Evictions
/// leave a vacancy valid.
#[derive(Clone, Copy)]
pub(crate) struct Vacancy {
    pub(super) hash: u64,
    pub(super) home: Home,
    /// The way of the key's pointer in its home bucket, or [`WAYS`] if it has no pointer.
    way: usize,
    /// The pointer's marks, which are empty if there is no pointer.
    pub(super) marks: Marks,
}

impl Vacancy {
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    /// The place of the key's pointer, if it has one.
    #[inline]
    pub(super) fn pointer(&self) -> Option<Place> {
        (self.way != WAYS).then_some(Place { at: self.home.at, way: self.way })
    }
}

pub(super) enum Record {
    Entry(u32),
    Pointer(Marks),
}

#[repr(C)]
pub(super) struct Index {
    buckets: Box<[Bucket]>,
    /// The number of bits of a hash below its code.
    shift: u32,
    /// A one for each bit of a code.
    mask: u32,
    /// The number of buckets divided by the number of codes, times 2^32.
    scale: u64,
    /// By bucket and way, the high 16 bits of each entry's slot. It is empty until some slot is
    /// over 65,535.
    high: Box<[[u16; 16]]>,
}

/// Chooses a way for a new record, or returns `None` if the bucket holds only entries. The way
/// comes with the marks of the pointer that will be lost, which are empty for a spare way. A spare
/// way is tried first because it is quicker to find.
#[inline(always)]
fn vacate(bucket: &Bucket, ages: &Ages) -> Option<(usize, Marks)> {
    #[inline(never)]
    fn cheapest_way(bucket: &Bucket, ages: &Ages) -> Option<usize> {
        bucket.cheapest_way(ages.later_frontiers())
    }
    if let Some(way) = bucket.spare_way(ages.first_frontier()) {
        return Some((way, Marks::default()));
    }
    cheapest_way(bucket, ages).map(|way| (way, Marks::from_bits(bucket.payload(way))))
}

impl Index {
    /// An empty index. It uses the shorter codes of `old`, if that loses fewer than
    /// [`MOST_BITS_LOST`] bits, so that it can take over the pointers of `old`. The second result
    /// says whether it can.
    pub(super) fn new(buckets: usize, depth: u32, old: Option<&Self>) -> (Self, bool) {
        let bits = (FINGERPRINT_BITS + buckets.ilog2()).min(u32::BITS);
        let finest = (u64::BITS - depth - bits).max(DROPPED_BITS);
        let inherited = old.map(|old| old.shift).filter(|&old| old < finest + MOST_BITS_LOST);
        let shift = finest.max(inherited.unwrap_or(0));
        let bits = u64::BITS - depth - shift;
        let index = Self {
            buckets: vec![Bucket::EMPTY; buckets].into(),
            shift,
            mask: ((1_u64 << bits) - 1) as u32,
            scale: (buckets as u64) << (u32::BITS - bits),
            high: Box::default(),
        };
        (index, inherited.is_some())
    }

    pub(super) fn heap(&self) -> usize {
        size_of_val(&*self.buckets) + size_of_val(&*self.high)
    }

    pub(super) fn as_slice(&self) -> &[Bucket] {
        &self.buckets
    }

    #[inline]
    pub(super) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub(super) fn home(&self, hash: u64) -> Home {
        let code = (hash >> self.shift) as u32 & self.mask;
        Home {
            at: ((u64::from(code) * self.scale) >> u32::BITS) as usize,
            tag: code as u16 | ENTRY,
        }
    }

    /// The buckets from `home` on, once around.
    fn onward(&self, home: usize) -> impl Iterator<Item = usize> + use<> {
        (home..self.buckets.len()).chain(0..home)
    }

    #[inline]
    fn slot(&self, Place { at, way }: Place) -> u32 {
        let low = u32::from(self.buckets[at].payload(way));
        self.high.get(at).map_or(low, |high| u32::from(high[way % 16]) << u16::BITS | low)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(&self.buckets, self.home(hash).at);
    }

    /// The slot of the first entry in a key's home bucket that has the key's fingerprint.
    #[inline(always)]
    pub(super) fn first_match(&self, Home { at, tag }: Home) -> Option<u32> {
        Some(self.slot(Place { at, way: self.buckets[at].with_tag(tag).next()? }))
    }

    /// The low 16 bits of [`Self::first_match`], which are the whole slot unless the shard has over
    /// 65,536 slots.
    #[inline(always)]
    pub(super) fn first_match_if_short(&self, Home { at, tag }: Home) -> Option<u32> {
        let bucket = &self.buckets[at];
        Some(bucket.payload(bucket.with_tag(tag).next()?).into())
    }

    /// Like [`Self::first_match_if_short`], but starts from a hash.
    #[inline(always)]
    pub(super) fn guess(&self, hash: u64) -> Option<u32> {
        let Home { at, tag } = self.home(hash);
        let bucket = self.buckets.get(at)?;
        Some(bucket.payload(bucket.with_tag(tag).next()?).into())
    }

    /// Whether a key's entry may be in a later bucket than its home.
    #[inline]
    pub(super) fn has_overflowed(&self, home: Home) -> bool {
        self.buckets[home.at].has_overflowed()
    }

    /// Looks for the pointer of a key that has no entry.
    #[inline(always)]
    pub(super) fn vacancy(&self, hash: u64, home: Home) -> Vacancy {
        let bucket = &self.buckets[home.at];
        match bucket.pointing_to(home.tag).next() {
            Some(way) => Vacancy { hash, home, way, marks: Marks::from_bits(bucket.payload(way)) },
            None => Vacancy { hash, home, way: WAYS, marks: Marks::default() },
        }
    }

    /// The slot of a key's entry. `is_key` is asked about each slot whose record has the key's
    /// fingerprint.
    pub(super) fn find(&self, hash: u64, is_key: impl Fn(u32) -> bool) -> Option<u32> {
        let Home { at: home, tag } = self.home(hash);
        for at in self.onward(home) {
            let mut slots = self.buckets[at].with_tag(tag).map(|way| self.slot(Place { at, way }));
            let found = slots.find(|&slot| is_key(slot));
            if found.is_some() || !self.buckets[at].has_overflowed() {
                return found;
            }
        }
        None
    }

    #[inline]
    pub(super) fn marks_at(&self, Place { at, way }: Place) -> Marks {
        Marks::from_bits(self.buckets[at].payload(way))
    }

    /// Replaces the marks of the pointer at a place.
    #[inline]
    pub(super) fn set_marks(&mut self, Place { at, way }: Place, marks: Marks) {
        self.buckets[at].set_payload(way, marks.bits());
    }

    /// Writes the record of the entry in `slot` at a place, over whatever record was there.
    #[inline(always)]
    pub(super) fn set_slot(&mut self, place: Place, Home { tag, .. }: Home, slot: u32) {
        self.buckets[place.at].set(place.way, tag, slot as u16);
        if !self.high.is_empty() || slot > u16::MAX.into() {
            self.set_high(place, slot);
        }
    }

    #[inline(never)]
    fn set_high(&mut self, Place { at, way }: Place, slot: u32) {
        if self.high.is_empty() {
            self.high = vec![[0; 16]; self.buckets.len()].into();
        }
        self.high[at][way] = (slot >> u16::BITS) as u16;
    }

    /// Adds a pointer, and returns the marks of the pointer that it overwrote. If the home bucket
    /// holds only entries, the new pointer is the one that is lost, and its own marks are returned.
    #[inline(always)]
    pub(super) fn add_pointer(&mut self, home: Home, marks: Marks, ages: &Ages) -> Marks {
        let bucket = &mut self.buckets[home.at];
        let Some((way, lost)) = vacate(bucket, ages) else { return marks };
        bucket.set(way, home.tag ^ ENTRY, marks.bits());
        lost
    }

    /// Adds a pointer in place of the oldest one in its home bucket, if the bucket has a way
    /// without an entry. This is for settings with a single history, so later stages are ignored.
    #[inline(always)]
    pub(super) fn replace_oldest(&mut self, home: Home, marks: Marks) {
        let bucket = &mut self.buckets[home.at];
        if let Some(way) = bucket.cheapest_way(&[]) {
            bucket.set(way, home.tag ^ ENTRY, marks.bits());
        }
    }

    /// Adds an entry's record, and returns the marks of the pointer that it overwrote. Some way of
    /// the index must be without an entry, or this never returns.
    #[inline]
    pub(super) fn add_entry(&mut self, home: Home, slot: u32, ages: &Ages) -> Marks {
        let mut at = home.at;
        loop {
            if let Some((way, lost)) = vacate(&self.buckets[at], ages) {
                self.set_slot(Place { at, way }, home, slot);
                return lost;
            }
            self.buckets[at].count_overflow(1);
            at = (at + 1) % self.buckets.len();
        }
    }

    /// The place of the record of the entry in `slot`, which must be in the index.
    pub(super) fn place_of(&self, hash: u64, slot: u32) -> Place {
        let Home { at: home, tag } = self.home(hash);
        let places = |at: usize| self.buckets[at].with_tag(tag).map(move |way| Place { at, way });
        let found = self.onward(home).flat_map(places).find(|&place| self.slot(place) == slot);
        found.expect("it is in the index")
    }

    /// Turns an entry's record into a pointer with these marks, if it is the first record in its
    /// home bucket with the low bits of `slot`. Returns whether it was.
    #[inline(always)]
    pub(super) fn try_remove_entry(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let at = self.home(hash).at;
        let (bucket, high) = (&mut self.buckets[at], self.high.get(at));
        let is_slot = |&way: &usize| high.is_none_or(|it| u32::from(it[way]) == slot >> u16::BITS);
        let Some(way) = bucket.with_slot(slot as u16).next().filter(is_slot) else { return false };
        bucket.set(way, bucket.tag(way) ^ ENTRY, marks.bits());
        true
    }

    /// Turns an entry's record into a pointer with these marks, and returns true. If the record is
    /// outside its home bucket, where no pointer may live, this frees the way and returns false.
    pub(super) fn remove_entry(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let (Home { at: home, tag }, Place { at, way }) =
            (self.home(hash), self.place_of(hash, slot));
        if at == home {
            self.buckets[at].set(way, tag ^ ENTRY, marks.bits());
            return true;
        }
        self.buckets[at].set(way, 0, 0);
        for passed in self.onward(home).take_while(|&passed| passed != at) {
            self.buckets[passed].count_overflow(-1);
        }
        false
    }

    /// The record at a position below `buckets() * WAYS`. A free way reads as a pointer with no
    /// stages.
    pub(super) fn record(&self, position: usize) -> (Place, Record) {
        let place = Place { at: position / WAYS, way: position % WAYS };
        let record = match self.buckets[place.at].tag(place.way) & ENTRY {
            0 => Record::Pointer(self.marks_at(place)),
            _ => Record::Entry(self.slot(place)),
        };
        (place, record)
    }

    /// The slot of every entry.
    pub(super) fn slots(&self) -> impl Iterator<Item = u32> {
        let buckets = self.buckets.iter().enumerate();
        buckets.flat_map(move |(at, it)| it.entries().map(move |way| self.slot(Place { at, way })))
    }

    /// The marks of every pointer, including those that their stages have evicted.
    pub(super) fn pointers(&self) -> impl Iterator<Item = Marks> {
        let buckets = self.buckets.iter();
        buckets.flat_map(|it| it.pointers().map(|way| Marks::from_bits(it.payload(way))))
    }

    pub(super) fn rewrite_pointers(&mut self, mut rewrite: impl FnMut(Marks) -> Marks) {
        for bucket in &mut self.buckets {
            for way in bucket.pointers() {
                bucket.set_payload(way, rewrite(Marks::from_bits(bucket.payload(way))).bits());
            }
        }
    }

    /// Visits every pointer, including those that their stages have evicted. `visit` gets a hash
    /// that has the pointer's code and zeros in all other bits, and the pointer's marks.
    pub(super) fn for_each_pointer(&self, mut visit: impl FnMut(u64, Marks)) {
        for (at, bucket) in self.buckets.iter().enumerate() {
            let first = ((at as u64) << u32::BITS).div_ceil(self.scale);
            for way in bucket.pointers() {
                let offset = u64::from(bucket.tag(way)).wrapping_sub(first) % u64::from(ENTRY);
                visit((first + offset) << self.shift, Marks::from_bits(bucket.payload(way)));
            }
        }
    }
}
