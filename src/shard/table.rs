//! A table: an index, and the meta-caches of the keys in it.
//!
//! A *stage* is one meta-cache of k-LRU. The stages have no lists. A key's marks say which stages
//! it has entered and carry a *stamp*, the epoch of its last request. They are in its entry or, if
//! it has no value, in a *pointer* in the index. A table counts these marks in a histogram (see
//! `ages`), and keeps the histogram in step with the index. If a setting's *stages are counted*,
//! the stage bits hold the number of ticks in which the key was requested, and all stages share one
//! history.
//!
//! An *epoch* is a run of misses. At the end of each, the table trims every stage to its limit, and
//! now and then checks whether the index has the right size.
//!
//! Under some settings, pointers [fill the index](Rules::fills_index) and push each other out.
//! Requests then leave the histogram alone, and it is counted afresh when it is next needed.
//!
//! Resizing a table or renumbering its stamps takes time in proportion to its size. So that size is
//! bounded: `tables` splits a table that has grown long.

use super::ages::Ages;
use super::bucket::WAYS;
use super::index::{Home, Index, Record, Vacancy};
use super::marks::{Marks, QUALIFIED, STAGES};
use super::order::{EXACT_BELOW, EvictionOrder};
use super::rules::Rules;
use super::slab::Slab;
use crate::policy::Order as Kind;
use crate::random::Random;

/// The epochs in a *turnover*, which is as many misses as the table has entries. A meta-cache's
/// size is right to within the misses of one epoch.
const EPOCHS: u32 = 16;
/// The size of the index is checked once in this many epochs.
const EPOCHS_PER_SIZING: u8 = 4;
/// The shard adds up its heap once in this many epochs of a table.
const EPOCHS_PER_HEAP_NOTE: u8 = 8;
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
/// The fraction of the index's ways that entries and pointers are meant to fill.
const LOAD: f64 = 0.8;
/// The typical fraction of entries whose keys are in no meta-cache, and so need ways beyond those
/// of the meta-cache.
const OUTSIDE_STAGES: f64 = 0.75;
/// The index grows if more than this fraction of new pointers push out a pointer that a stage still
/// holds. It is then about 90% full.
const CROWDED: f64 = 0.35;
/// The most draws in one epoch for records to evict from a stage of k-RANDOM. If the stage is still
/// too long after them, the draws go on at the end of the next epoch, which is one miss later.
const DRAWS: usize = 64;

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

/// The buckets in which this many records fill the fraction `load` of the ways.
fn buckets_for(records: f64, load: f64) -> usize {
    (records / (load * WAYS as f64)) as usize + 1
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

    /// Whether the epoch that has just begun is one of the few in which the shard adds up its heap,
    /// to catch small changes.
    pub(super) fn should_note_heap(&self) -> bool {
        self.counts.ages.now() % EPOCHS_PER_HEAP_NOTE == 1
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

    /// The misses that an epoch should last for.
    fn epoch_length(&self, plan: &Plan) -> u32 {
        // A short shard gets short epochs, which keep the stages' sizes nearly exact. A timely gate
        // goes by a key's age and not by a stage's size, so it would gain nothing from them.
        let is_exact = plan.length < EXACT_BELOW
            && plan.rules.stages != 0
            && !plan.rules.timely
            && !plan.rules.fills_index;
        let epochs = match is_exact {
            true => 4 * EPOCHS,
            // Where stages are counted, stamps only tell which pointer of a bucket is the oldest.
            false if plan.rules.counts_stages => EPOCHS / 4,
            false => EPOCHS,
        };
        let length = self.len().min(self.stage_limit(plan)) / epochs;
        // Meta-caches that evict at random do not go by stamps, and are trimmed after every change.
        if plan.rules.order == Kind::Random { 0 } else { length.max(1) }
    }

    /// Starts the count of an epoch's misses, and updates the fields that depend on the rules or on
    /// the current stamp.
    pub(super) fn follow_plan(&mut self, plan: &Plan) {
        self.epoch = self.epoch_length(plan);
        self.fewest = self.fewest.max((2 * self.len().saturating_sub(16)).div_ceil(3));
        self.counts.left = self.epoch.max(1);
        self.is_uncounted |= plan.rules.fills_index;
        self.counts.ages.use_stages(plan.rules.meta_caches);
        self.frontier = self.counts.ages.first_frontier();
        self.settled = Marks::new(plan.rules.stages, self.counts.ages.now());
    }

    /// Ends an epoch, and trims the meta-caches to their limits. Returns the number of buckets that
    /// the index should have, if it needs resizing.
    ///
    /// `timely` is the due time of the main part's next victim, if admission is timely. The
    /// meta-cache that qualifies keys then also evicts those that have gone unrequested for too
    /// large a part of that victim's age (see [`Ages::first_timely`]).
    pub(super) fn close_epoch<K, V>(
        &mut self,
        slab: &mut Slab<K, V>,
        plan: &Plan,
        timely: Option<u64>,
        order: &mut EvictionOrder,
    ) -> Option<usize> {
        let is_out_of_stamps = self.counts.ages.is_out_of_stamps(self.index.buckets() * WAYS / 2);
        if self.is_uncounted && (is_out_of_stamps || !plan.rules.fills_index) {
            (self.counts.ages, self.is_uncounted) = (self.census(&self.residents(slab)), false);
        }
        let mut pointers = None;
        if plan.rules.order == Kind::Random {
            self.thin_stages(slab, plan, order.random());
        } else {
            pointers = is_out_of_stamps.then(|| self.restamp(slab));
            self.counts.ages.advance(order.now());
            let (ages, gate) = (&self.counts.ages, plan.rules.gate.trailing_zeros() as usize);
            let first = timely.map_or(0, |time| ages.first_timely(gate, time, order.now()));
            self.trim_stages(plan, first);
        }
        self.follow_plan(plan);
        let needs_sizing = pointers.is_some() || self.counts.ages.now() % EPOCHS_PER_SIZING == 0;
        (plan.full && needs_sizing).then(|| self.better_size(plan, pointers))?
    }

    /// Counts the histogram afresh, from the index's pointers and these entries.
    fn census(&self, residents: &[Resident]) -> Ages {
        let mut ages = self.counts.ages.emptied();
        residents.iter().for_each(|resident| ages.add_at(resident.marks));
        self.index.pointers().for_each(|marks| ages.add_at(marks));
        ages
    }

    /// Merges rows of the histogram to free stamps for more epochs, and rewrites the marks of every
    /// entry and pointer to match. Returns the number of pointers that some stage still holds.
    #[cold]
    fn restamp<K, V>(&mut self, slab: &mut Slab<K, V>) -> u32 {
        let (restamp, mut alive) = (self.counts.ages.merge(), 0);
        for slot in self.index.slots() {
            let entry = slab.get_mut(slot);
            entry.set_marks(restamp.apply(entry.marks()));
        }
        self.index.rewrite_pointers(|old| {
            let new = restamp.apply(old);
            alive += u32::from(new.stages() & STAGES != 0);
            new
        });
        alive
    }

    /// Evicts the oldest keys from each meta-cache that is over its limit. The meta-cache that
    /// qualifies keys also evicts all with a stamp before `first`.
    fn trim_stages(&mut self, plan: &Plan, first: u8) {
        if plan.rules.fills_index {
            return self.counts.ages.keep_from(first);
        }
        let (growth, totals) = (self.epoch_length(plan), self.counts.ages.totals());
        for stage in (0..totals.len()).filter(|&stage| totals[stage] > 0) {
            let first = first * (plan.rules.gate >> stage & 1);
            let limit = self.stage_limit(plan) * u32::from(plan.rules.stages >> stage & 1);
            // A stage grows through each epoch. So it is trimmed to below its limit, by up to half
            // an epoch's growth, and is at its limit on average.
            let excess = i32::from(totals[stage]) - limit.min(u16::MAX.into()) as i32;
            self.counts.ages.trim(stage, first, excess + excess.clamp(0, growth as i32 / 2));
        }
    }

    /// Evicts random keys from the meta-caches of k-RANDOM that are over their limit.
    fn thin_stages<K, V>(&mut self, slab: &mut Slab<K, V>, plan: &Plan, random: &mut Random) {
        let (limit, rules) = (self.stage_limit(plan), plan.rules);
        for stage in 0..usize::from(rules.meta_caches) {
            for _ in 0..DRAWS {
                if u32::from(self.counts.ages.totals()[stage]) <= limit {
                    break;
                }
                let (place, record) = self.index.record(random.below(self.index.buckets() * WAYS));
                let old = match record {
                    Record::Entry(slot) => slab.get(slot).marks(),
                    Record::Pointer(marks) => marks,
                };
                self.counts.ages.remove(old.within(1 << stage));
                let new = old.within(!(1 << stage));
                match record {
                    Record::Entry(slot) => slab.get_mut(slot).set_marks(new),
                    Record::Pointer(_) => self.index.set_marks(place, new),
                }
            }
        }
    }

    /// The buckets that a [tight](Self::is_tight) table should grow to.
    pub(super) fn grown_size(&self, plan: &Plan) -> usize {
        let (len, full) = (self.len(), plan.length >> self.depth);
        let expected = (full + len / 8).clamp(len + len / 4, len + len / 2 + 64);
        self.index.buckets().max((expected / MOST_ENTRIES + 1) as usize)
    }

    /// The buckets that the entries and one full meta-cache need. Pointers decide nothing until the
    /// cache is full, so until then no ways are set aside for them.
    pub(super) fn planned_size(&self, plan: &Plan) -> usize {
        let for_entries = (self.len() / (MOST_ENTRIES - 1) + 1) as usize;
        if !plan.full || plan.rules.stages == 0 {
            return for_entries;
        }
        let records = OUTSIDE_STAGES * f64::from(self.len()) + f64::from(self.stage_limit(plan));
        // In a short shard even one lost pointer shows, and twice the buckets cost little.
        let load = if plan.length < EXACT_BELOW { LOAD / 2.0 } else { LOAD };
        buckets_for(records, if plan.rules.fills_index { 1.0 } else { load }).max(for_entries)
    }

    /// The buckets that the index should have, or `None` if it has about the right number.
    /// `pointers` is the number of pointers that the stages hold, if they have just been counted.
    fn better_size(&mut self, plan: &Plan, pointers: Option<u32>) -> Option<usize> {
        let (buckets, planned) = (self.index.buckets(), self.planned_size(plan));
        let Counts { added, lost, len, .. } = &mut self.counts;
        // The rate of lost pointers is judged, and its counts reset, only once enough pointers have
        // been added to cover a fair part of the index.
        let crowded = *added as usize >= 2 * buckets + 128
            && f64::from(std::mem::take(lost)) > CROWDED * f64::from(std::mem::take(added));
        if buckets + buckets / 4 < planned {
            Some(planned)
        } else if plan.rules.fills_index {
            (buckets > planned + planned / 4 + 1).then_some(planned)
        } else if crowded {
            Some(buckets + buckets / 4 + 1)
        } else {
            let needed = buckets_for(f64::from(*len + pointers?), LOAD).max(planned);
            (buckets > needed + needed / 2).then_some(needed)
        }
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

    /// A new table of at least this many buckets, with these entries and with the pointers whose
    /// hashes pass `keep`.
    ///
    /// A pointer has no key to hash again, so each doubling of the index uses up one bit of its
    /// fingerprint to choose its bucket. All pointers are dropped if too few bits would be left.
    pub(super) fn rebuilt(
        &self,
        buckets: usize,
        depth: u32,
        residents: &[Resident],
        keep: impl Fn(u64) -> bool,
        plan: &Plan,
    ) -> Self {
        let buckets = buckets.max(residents.len() / MOST_ENTRIES as usize + 1);
        let pointers = self.index.pointers().filter(|&marks| self.held(marks) != 0).count() as u32;
        // Keeping pointers costs bits of fingerprint, which a few pointers are not worth.
        let worthwhile = pointers > self.len() / 8 || self.len() < EXACT_BELOW;
        let (index, takes) = Index::new(buckets, depth, worthwhile.then_some(&self.index));
        let mut new = Self::with(index, depth, residents.len() as u32, self.counts.ages.emptied());
        for &Resident { slot, hash, .. } in residents {
            new.index.add_entry(new.index.home(hash), slot, &self.counts.ages);
        }
        self.index.for_each_pointer(|hash, marks| {
            if takes && self.held(marks) != 0 && keep(hash) {
                new.index.add_pointer(new.index.home(hash), marks, &self.counts.ages);
            }
        });
        if !plan.rules.fills_index {
            new.counts.ages = new.census(residents);
        }
        new.follow_plan(plan);
        new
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
