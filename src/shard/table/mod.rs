//! A table: an index, and the meta-caches of the keys in it.
//!
//! A *stage* is one meta-cache of k-LRU. The stages have no lists. A key's marks say which stages
//! it has entered and carry a *stamp*, the epoch of its last request. They are in its entry or, if
//! it has no value, in a *pointer* in the index. A table counts these marks in a histogram (see
//! `ages`), and keeps the histogram in step with the index. If a setting's *stages are counted*,
//! the stage bits hold the number of ticks in which the key was requested, and all stages share one
//! history.
//!
//! An *epoch* is a run of misses. At the end of each, the table trims every stage to its limit
//! (`epochs`), and now and then checks whether the index has the right size (`sizing`). This file
//! has what each call does.
//!
//! Under some settings, pointers [fill the index](Rules::fills_index) and push each other out.
//! Requests then leave the histogram alone, and it is counted afresh when it is next needed.
//!
//! Resizing a table or renumbering its stamps takes time in proportion to its size. So that size is
//! bounded: `tables` splits a table that has grown long.

mod epochs;
mod sizing;

use super::ages::Ages;
use super::index::{Home, Index, Vacancy};
use super::marks::{Marks, QUALIFIED, STAGES};
use super::rules::Rules;
use super::slab::Slab;

/// The buckets of a new table. With this many, a cache of a dozen entries needs no rebuild.
const FIRST_BUCKETS: usize = 2;
/// The index grows when it has more entries than this for each bucket. At that load 2% of buckets
/// overflow.
const MOST_ENTRIES: u32 = 9;
/// A table with more entries than this is split when it needs a rebuild. Rebuilding this many takes
/// about 0.3 ms.
pub(super) const LONGEST: u32 = 6144;
/// An index does not grow beyond this many buckets for the sake of pointers, so that the
/// histogram's counts fit 16 bits.
pub(super) const MOST_BUCKETS: usize = 4096;

/// What a table's upkeep needs to know of its shard.
pub(super) struct Plan<'a> {
    pub(super) rules: &'a Rules,
    /// Whether the cache has run out of room.
    pub(super) full: bool,
    /// An estimate of the entries that the whole shard will hold when the cache is full.
    pub(super) length: u32,
}

/// A copy of what a table needs to know of one of its entries, to rebuild or recount itself.
#[derive(Clone, Copy)]
pub(super) struct Resident {
    pub(super) slot: u32,
    pub(super) hash: u64,
    pub(super) marks: Marks,
}

/// The fields that every miss changes, kept off the cache lines that every lookup reads.
#[repr(C, align(64))]
struct Counts {
    /// The number of entries.
    len: u32,
    /// The misses that are left in the current epoch.
    left: u32,
    /// The pointers that have been added since the index was last checked for crowding.
    added: u32,
    /// How many of the added pointers pushed out a pointer that a stage still held.
    lost: u32,
    ages: Ages,
}

#[repr(C)]
pub(super) struct Table {
    index: Index,
    /// The marks that a request would leave unchanged: every stage in use, and the current stamp.
    settled: Marks,
    /// The oldest stamp that the first stage holds. It is copied here from `ages` because a lookup
    /// has read this cache line already.
    frontier: u8,
    /// The length of the current epoch, in misses. It is 0 under RANDOM, where every miss ends an
    /// epoch.
    epoch: u32,
    /// The table is sparse with fewer entries than this, which is about two thirds of the most
    /// entries that it has had since it was last rebuilt.
    fewest: u32,
    /// The hashes of the table's keys share this many top bits.
    depth: u32,
    /// The table must grow or split once it has more entries than this.
    most: u32,
    /// Whether the histogram is out of date, because pointers have [filled the
    /// index](Rules::fills_index).
    is_uncounted: bool,
    counts: Counts,
}

impl Table {
    pub(super) fn new(depth: u32) -> Self {
        Self::with(Index::new(FIRST_BUCKETS, depth, None).0, depth, 0, Ages::new())
    }

    fn with(index: Index, depth: u32, len: u32, ages: Ages) -> Self {
        let counts = Counts { len, left: 1, added: 0, lost: 0, ages };
        let most = (index.buckets() as u32 * MOST_ENTRIES).min(LONGEST.max(len + len / 4));
        let (settled, frontier, is_uncounted) = Default::default();
        Self { index, settled, frontier, epoch: 1, fewest: 0, depth, most, is_uncounted, counts }
    }

    #[inline]
    pub(super) fn index(&self) -> &Index {
        &self.index
    }

    pub(super) fn heap(&self) -> usize {
        self.index.heap() + self.counts.ages.heap()
    }

    pub(super) fn len(&self) -> u32 {
        self.counts.len
    }

    pub(super) fn depth(&self) -> u32 {
        self.depth
    }

    /// Whether a request would leave these marks as they are.
    #[inline]
    pub(super) fn is_settled(&self, marks: Marks) -> bool {
        marks == self.settled
    }

    /// The stages that still hold a key with these marks, as bits.
    #[inline]
    pub(super) fn held(&self, marks: Marks) -> u8 {
        self.counts.ages.held(marks)
    }

    /// Handles a request for a key with the marks `old`. Returns the stages that the key was found
    /// in, and its new marks, which the caller must store.
    #[inline(always)]
    pub(super) fn hit(&mut self, old: Marks, rules: &Rules) -> (u8, Marks) {
        if rules.fills_index {
            let found = if old.stamp() >= self.frontier { old.stages() & rules.stages } else { 0 };
            return (found, self.counted(Marks::new(found, 0)));
        }
        let found = self.counts.ages.remove(old);
        (found, self.counts.ages.add(rules.advanced(found)))
    }

    /// The marks of a key after one more request, under a setting whose stages are counted.
    #[inline(always)]
    pub(super) fn counted(&self, old: Marks) -> Marks {
        old.counted(self.settled)
    }

    /// Moves an entry's key into exactly these stages, with the current stamp. Returns its new
    /// marks.
    pub(super) fn set_stages(&mut self, old: Marks, stages: u8) -> Marks {
        self.counts.ages.remove(old);
        self.counts.ages.add(stages)
    }

    /// Handles a request for a key with no entry: moves its pointer a stage on, or adds a pointer
    /// in the first stage. The pointer records whether this request qualified the key.
    #[inline(always)]
    pub(super) fn miss(&mut self, vacancy: &Vacancy, rules: &Rules) {
        if let Some(place) = vacancy.pointer() {
            let (found, new) = self.hit(vacancy.marks, rules);
            let qualified = u8::from(found & rules.gate != 0) * QUALIFIED;
            self.index.set_marks(place, Marks::new(new.stages() | qualified, new.stamp()));
        } else if rules.fills_index {
            self.index.replace_oldest(vacancy.home, self.settled.within(1));
        } else {
            let marks = self.counts.ages.add(1);
            self.counts.added += 1;
            let lost = self.index.add_pointer(vacancy.home, marks, &self.counts.ages);
            if lost != Marks::default() {
                self.counts.lost += u32::from(self.counts.ages.remove(lost) != 0);
            }
        }
    }

    /// Counts a miss, or the insert of a key with no pointer, towards the end of the epoch. Returns
    /// whether the epoch is over.
    #[inline]
    pub(super) fn step(&mut self) -> bool {
        self.counts.left -= 1;
        self.is_epoch_over()
    }

    #[inline]
    pub(super) fn is_epoch_over(&self) -> bool {
        self.counts.left == 0
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Adds the record of a new entry in `slot`, in place of the key's pointer if it has one.
    /// Returns the marks for the entry.
    #[inline(always)]
    pub(super) fn enter(&mut self, vacancy: &Vacancy, slot: u32) -> Marks {
        self.counts.len += 1;
        let (&Vacancy { home, marks, .. }, stamp) = (vacancy, self.counts.ages.now());
        let Some(place) = vacancy.pointer() else { return self.enter_anew(home, slot) };
        self.index.set_slot(place, home, slot);
        // The miss that wrote the pointer is nearly always in this epoch, so the histogram seldom
        // needs to change.
        if marks.stamp() == stamp {
            marks.within(STAGES)
        } else {
            self.set_stages(marks, self.held(marks))
        }
    }

    /// Adds the record of a new entry whose key has no pointer, and so is in no stage.
    #[inline(never)]
    fn enter_anew(&mut self, home: Home, slot: u32) -> Marks {
        let lost = self.index.add_entry(home, slot, &self.counts.ages);
        self.counts.ages.remove(lost);
        Marks::new(0, self.counts.ages.now())
    }

    /// Removes an entry's record. A pointer with the entry's marks takes its place, unless the
    /// record was outside its home bucket.
    #[inline(always)]
    pub(super) fn leave(&mut self, hash: u64, slot: u32, marks: Marks) {
        if !self.try_leave(hash, slot, marks) {
            self.leave_after_search(hash, slot, marks);
        }
    }

    /// A short form of [`Self::leave`] for a record that is the first match in its home bucket.
    /// Returns false, and changes nothing, for any other record.
    #[inline(always)]
    pub(super) fn try_leave(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let has_left = self.index.try_remove_entry(hash, slot, marks);
        self.counts.len -= u32::from(has_left);
        has_left
    }

    #[cold]
    fn leave_after_search(&mut self, hash: u64, slot: u32, marks: Marks) {
        self.counts.len -= 1;
        if !self.index.remove_entry(hash, slot, marks) {
            self.counts.ages.remove(marks);
        }
    }

    /// Updates the record of an entry that has moved from one slot to another.
    pub(super) fn follow(&mut self, hash: u64, from: u32, to: u32) {
        self.index.set_slot(self.index.place_of(hash, from), self.index.home(hash), to);
    }

    /// Whether the table must grow or split before it takes more entries.
    #[inline]
    pub(super) fn is_tight(&self) -> bool {
        self.counts.len > self.most
    }

    /// Whether so many entries have left that the table should shrink.
    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.counts.len < self.fewest
    }

    /// The most keys that each meta-cache of this table may hold: the setting's history times the
    /// table's share of the shard's entries.
    fn stage_limit(&self, plan: &Plan) -> u32 {
        ((plan.rules.history * f64::from(plan.length >> self.depth) + 0.5) as u32).max(1)
    }

    /// The table's entries. Their slots are gathered first and then read in a tight loop, so that
    /// the cache misses overlap.
    pub(super) fn residents<K, V>(&self, slab: &Slab<K, V>) -> Vec<Resident> {
        let mut residents = Vec::with_capacity(self.len() as usize);
        residents.extend(self.index.slots().map(|slot| Resident {
            slot,
            hash: 0,
            marks: Marks::default(),
        }));
        for resident in &mut residents {
            let entry = slab.get(resident.slot);
            (resident.hash, resident.marks) = (entry.hash(), entry.marks());
        }
        residents
    }

    /// Counts the histogram afresh, from the index's pointers and these entries.
    fn census(&self, residents: &[Resident]) -> Ages {
        let mut ages = self.counts.ages.emptied();
        residents.iter().for_each(|resident| ages.add_at(resident.marks));
        self.index.pointers().for_each(|marks| ages.add_at(marks));
        ages
    }

    /// Panics if the index and the histogram disagree.
    pub(super) fn check<K, V>(&self, slab: &Slab<K, V>) {
        let residents = self.residents(slab);
        assert_eq!(residents.len(), self.len() as usize, "the entries in the index");
        if !self.is_uncounted {
            assert_eq!(
                self.census(&residents).totals(),
                self.counts.ages.totals(),
                "the histogram"
            );
        }
    }
}
