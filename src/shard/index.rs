//! One hash table for entries and pointers, so that a request is one probe of one cache line.
//!
//! A *pointer* is all that a meta-cache holds of a key. It lives in its home bucket only, and
//! gives way when that is full. An entry moves on to the next bucket if its home is all entries.
//!
//! An index serves the hashes that share their top `depth` bits. Bucket and fingerprint together
//! spell the bits after those, a key's *code*. That is how a pointer finds its new bucket when the
//! table changes size, with no key to hash.

use super::ages::Ages;
use super::bucket::{Bucket, ENTRY, FINGERPRINT_BITS, WAYS};
use super::marks::{DROPPED_BITS, Marks};
use crate::sync::prefetch;

/// Each doubling that keeps the pointers costs a bit of fingerprint. At this loss, about 1% of
/// lookups would match another key's pointer, so the pointers are dropped instead.
const MOST_BITS_LOST: u32 = 4;

/// A key's home bucket, and the tag of its entry.
#[derive(Clone, Copy)]
pub(super) struct Home {
    at: usize,
    tag: u16,
}

/// Where a record is, until the next insertion.
#[derive(Clone, Copy)]
pub(super) struct Place {
    at: usize,
    way: usize,
}

/// What the index has of a key with no entry. Evictions leave it valid.
#[derive(Clone, Copy)]
pub(crate) struct Vacancy {
    pub(super) hash: u64,
    pub(super) home: Home,
    /// Its pointer's way at home and that pointer's marks, or else [`WAYS`] and no marks.
    way: usize,
    pub(super) marks: Marks,
}

impl Vacancy {
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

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
    /// The bits of a hash below its code.
    shift: u32,
    /// All ones, as long as a code.
    mask: u32,
    /// Buckets for each code, of 2^32.
    scale: u64,
    /// The high bits of each way's slot. Empty until a slot has any.
    high: Box<[[u16; 16]]>,
}

/// A way for a new record, and the marks of the pointer that had it. A spare one is quicker to find.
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
    /// An empty index. It is less precise if that lets it take the pointers of `old`, and the
    /// second result says whether it can.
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

    /// The slot of the first entry at home that could be this key's.
    #[inline(always)]
    pub(super) fn first_match(&self, Home { at, tag }: Home) -> Option<u32> {
        Some(self.slot(Place { at, way: self.buckets[at].with_tag(tag).next()? }))
    }

    /// The low bits of [`Self::first_match`], which are all of it unless the shard is very long.
    #[inline(always)]
    pub(super) fn first_match_if_short(&self, Home { at, tag }: Home) -> Option<u32> {
        let bucket = &self.buckets[at];
        Some(bucket.payload(bucket.with_tag(tag).next()?).into())
    }

    /// The same for a hash.
    #[inline(always)]
    pub(super) fn guess(&self, hash: u64) -> Option<u32> {
        let Home { at, tag } = self.home(hash);
        let bucket = self.buckets.get(at)?;
        Some(bucket.payload(bucket.with_tag(tag).next()?).into())
    }

    /// Whether a key's entry may lie beyond its home.
    #[inline]
    pub(super) fn has_overflowed(&self, home: Home) -> bool {
        self.buckets[home.at].has_overflowed()
    }

    #[inline(always)]
    pub(super) fn vacancy(&self, hash: u64, home: Home) -> Vacancy {
        let bucket = &self.buckets[home.at];
        match bucket.pointing_to(home.tag).next() {
            Some(way) => Vacancy { hash, home, way, marks: Marks::from_bits(bucket.payload(way)) },
            None => Vacancy { hash, home, way: WAYS, marks: Marks::default() },
        }
    }

    /// The slot of a key's entry.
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

    /// Rewrites a pointer.
    #[inline]
    pub(super) fn set_marks(&mut self, Place { at, way }: Place, marks: Marks) {
        self.buckets[at].set_payload(way, marks.bits());
    }

    /// Makes a key's record, be it a pointer, name this slot.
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

    /// Adds a pointer. Returns the marks of the pointer that was lost for it, which may be itself.
    #[inline(always)]
    pub(super) fn add_pointer(&mut self, home: Home, marks: Marks, ages: &Ages) -> Marks {
        let bucket = &mut self.buckets[home.at];
        let Some((way, lost)) = vacate(bucket, ages) else { return marks };
        bucket.set(way, home.tag ^ ENTRY, marks.bits());
        lost
    }

    /// Adds a pointer in place of the oldest at home, if there is one history.
    #[inline(always)]
    pub(super) fn replace_oldest(&mut self, home: Home, marks: Marks) {
        let bucket = &mut self.buckets[home.at];
        if let Some(way) = bucket.cheapest_way(&[]) {
            bucket.set(way, home.tag ^ ENTRY, marks.bits());
        }
    }

    /// Adds an entry, for which the table must have room. Returns the marks of the pointer that was
    /// lost for it.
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

    /// The record of the entry in a slot.
    pub(super) fn place_of(&self, hash: u64, slot: u32) -> Place {
        let Home { at: home, tag } = self.home(hash);
        let places = |at: usize| self.buckets[at].with_tag(tag).map(move |way| Place { at, way });
        let found = self.onward(home).flat_map(places).find(|&place| self.slot(place) == slot);
        found.expect("it is in the index")
    }

    /// Turns an entry into a pointer, if it is in the first place to look.
    #[inline(always)]
    pub(super) fn try_remove_entry(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let at = self.home(hash).at;
        let (bucket, high) = (&mut self.buckets[at], self.high.get(at));
        let is_slot = |&way: &usize| high.is_none_or(|it| u32::from(it[way]) == slot >> u16::BITS);
        let Some(way) = bucket.with_slot(slot as u16).next().filter(is_slot) else { return false };
        bucket.set(way, bucket.tag(way) ^ ENTRY, marks.bits());
        true
    }

    /// Turns an entry into a pointer. Returns whether that found a place.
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

    /// The record at a position below `buckets() * WAYS`.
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

    /// The marks of every pointer, dead ones too.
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

    /// Visits every pointer, dead ones too, with its code in the place that it has in a hash.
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
