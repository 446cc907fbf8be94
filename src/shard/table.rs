//! An index and the meta-caches of its keys.
//!
//! Resizing a table or renumbering its stamps takes time in proportion to it. So a table is bounded:
//! `tables` splits one that has grown long.

use super::ages::Ages;
use super::bucket::WAYS;
use super::index::{Home, Index, Record, Vacancy};
use super::marks::{Marks, QUALIFIED, STAGES};
use super::order::{EXACT_BELOW, Order};
use super::rules::Rules;
use super::slab::Slab;
use crate::policy::Order as Kind;
use crate::random::Random;

/// Epochs per turnover. A meta-cache's size is right to within one epoch.
const EPOCHS: u32 = 16;
/// A table's size is judged once in this many epochs.
const EPOCHS_PER_SIZING: u8 = 4;
/// Its shard looks at its own heap once in this many epochs.
const EPOCHS_PER_LOOK: u8 = 8;
/// A new table's buckets, which spare a cache of a dozen entries a rebuild.
const FIRST_BUCKETS: usize = 2;
/// Entries per bucket at which the index grows. Then 2% of buckets overflow.
const MOST_ENTRIES: u32 = 9;
/// A table splits rather than be rebuilt with more entries than this: about 0.3 ms of work.
pub(super) const LONGEST: u32 = 6144;
/// Pointers get no more buckets than this, so that the histogram's counts fit 16 bits.
pub(super) const MOST_BUCKETS: usize = 4096;
/// The part of the index that entries and pointers are meant to fill.
const LOAD: f64 = 0.8;
/// Entries that no meta-cache points to, as a typical part of all.
const OUTSIDE_STAGES: f64 = 0.75;
/// At this rate of new pointers that push out a live one, the index is about 90% full.
const CROWDED: f64 = 0.35;
/// Draws for a random member of a stage. A failure is made good by the next request.
const DRAWS: usize = 64;

/// What a table's upkeep needs to know of its shard.
pub(super) struct Plan<'a> {
    pub(super) rules: &'a Rules,
    /// Whether the cache has run out of room.
    pub(super) full: bool,
    /// The entries that the shard should hold when the cache is full, as far as its use shows.
    pub(super) length: u32,
}

/// An entry, as a table sees it.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) slot: u32,
    pub(super) hash: u64,
    pub(super) marks: Marks,
}

/// What changes with every miss, kept off the cache lines that every lookup reads.
#[repr(C, align(64))]
struct Counts {
    len: u32,
    /// The misses that the open epoch still lasts for.
    left: u32,
    /// New pointers, and those of them that pushed out a live one.
    added: u32,
    lost: u32,
    ages: Ages,
}

#[repr(C)]
pub(super) struct Table {
    index: Index,
    /// The marks that a request leaves as they are.
    settled: Marks,
    /// The first stage's oldest stamp, copied to the cache line that a lookup has read.
    frontier: u8,
    /// The misses in an epoch.
    epoch: u32,
    /// It is sparse with fewer entries than this: about two thirds of the most that it has had at this size.
    fewest: u32,
    /// Its keys' hashes share this many top bits.
    depth: u32,
    /// It must grow or split beyond this many entries.
    most: u32,
    /// Whether the histogram is out of date, since pointers have [filled the index](Rules::fills_index).
    is_uncounted: bool,
    counts: Counts,
}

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

    #[inline]
    pub(super) fn held(&self, marks: Marks) -> u8 {
        self.counts.ages.held(marks)
    }

    /// A request for an entry. Returns the stages that it was found in, and its new marks.
    #[inline(always)]
    pub(super) fn hit(&mut self, old: Marks, rules: &Rules) -> (u8, Marks) {
        if rules.fills_index {
            let found = if old.stamp() >= self.frontier { old.stages() & rules.stages } else { 0 };
            return (found, self.counted(Marks::new(found, 0)));
        }
        let found = self.counts.ages.remove(old);
        (found, self.counts.ages.add(rules.advanced(found)))
    }

    /// The marks of a key whose stages are a count, after a request that found it with these.
    #[inline(always)]
    pub(super) fn counted(&self, old: Marks) -> Marks {
        old.counted(self.settled)
    }

    /// Puts an entry in just these stages.
    pub(super) fn set_stages(&mut self, old: Marks, stages: u8) -> Marks {
        self.counts.ages.remove(old);
        self.counts.ages.add(stages)
    }

    /// A request for a key with no entry. Its pointer keeps whether that qualified it.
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

    /// Counts a miss, or an insert that followed none. Returns whether the epoch is over.
    #[inline]
    pub(super) fn step(&mut self) -> bool {
        self.counts.left -= 1;
        self.is_epoch_over()
    }

    #[inline]
    pub(super) fn is_epoch_over(&self) -> bool {
        self.counts.left == 0
    }

    /// Whether the epoch that has just begun is one of the few in which the shard looks for small changes in its heap.
    pub(super) fn is_worth_a_look(&self) -> bool {
        self.counts.ages.now() % EPOCHS_PER_LOOK == 1
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Gives an absent key's record to the entry that fills `slot`. Returns that entry's marks.
    #[inline(always)]
    pub(super) fn enter(&mut self, vacancy: &Vacancy, slot: u32) -> Marks {
        self.counts.len += 1;
        let (&Vacancy { home, marks, .. }, stamp) = (vacancy, self.counts.ages.now());
        let Some(place) = vacancy.pointer() else { return self.enter_anew(home, slot) };
        self.index.set_slot(place, home, slot);
        // The request that made the pointer is seldom an epoch ago.
        if marks.stamp() == stamp {
            marks.within(STAGES)
        } else {
            self.set_stages(marks, self.held(marks))
        }
    }

    #[inline(never)]
    fn enter_anew(&mut self, home: Home, slot: u32) -> Marks {
        let lost = self.index.add_entry(home, slot, &self.counts.ages);
        self.counts.ages.remove(lost);
        Marks::new(0, self.counts.ages.now())
    }

    /// Leaves a pointer in place of an entry's record.
    #[inline(always)]
    pub(super) fn leave(&mut self, hash: u64, slot: u32, marks: Marks) {
        if !self.try_leave(hash, slot, marks) {
            self.leave_from_afar(hash, slot, marks);
        }
    }

    /// The same, if the record is in the first place to look. Returns whether it was.
    #[inline(always)]
    pub(super) fn try_leave(&mut self, hash: u64, slot: u32, marks: Marks) -> bool {
        let has_left = self.index.try_remove_entry(hash, slot, marks);
        self.counts.len -= u32::from(has_left);
        has_left
    }

    #[cold]
    fn leave_from_afar(&mut self, hash: u64, slot: u32, marks: Marks) {
        self.counts.len -= 1;
        if !self.index.remove_entry(hash, slot, marks) {
            self.counts.ages.remove(marks);
        }
    }

    pub(super) fn follow(&mut self, hash: u64, from: u32, to: u32) {
        self.index.set_slot(self.index.place_of(hash, from), self.index.home(hash), to);
    }

    /// Whether it must grow before it takes more entries.
    #[inline]
    pub(super) fn is_tight(&self) -> bool {
        self.counts.len > self.most
    }

    /// Whether many of its entries have gone.
    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.counts.len < self.fewest
    }

    fn stage_limit(&self, plan: &Plan) -> u32 {
        ((plan.rules.history * f64::from(plan.length >> self.depth) + 0.5) as u32).max(1)
    }

    fn epoch_length(&self, plan: &Plan) -> u32 {
        // A timely gate goes by time, so it gains nothing from an exact size.
        let is_exact = plan.length < EXACT_BELOW
            && plan.rules.stages != 0
            && !plan.rules.timely
            && !plan.rules.fills_index;
        let epochs = match is_exact {
            true => 4 * EPOCHS,
            // Stamps then only say which pointer of a bucket is the oldest.
            false if plan.rules.counts_stages => EPOCHS / 4,
            false => EPOCHS,
        };
        let length = self.len().min(self.stage_limit(plan)) / epochs;
        // Random evictions from the meta-caches take no epochs, and follow every change.
        if plan.rules.order == Kind::Random { 0 } else { length.max(1) }
    }

    /// Starts an epoch under these rules.
    pub(super) fn follow_plan(&mut self, plan: &Plan) {
        self.epoch = self.epoch_length(plan);
        self.fewest = self.fewest.max((2 * self.len().saturating_sub(16)).div_ceil(3));
        self.counts.left = self.epoch.max(1);
        self.is_uncounted |= plan.rules.fills_index;
        self.counts.ages.use_stages(plan.rules.meta_caches);
        self.frontier = self.counts.ages.first_frontier();
        self.settled = Marks::new(plan.rules.stages, self.counts.ages.now());
    }

    /// Trims the meta-caches. The one at the gate also loses what is nearly as old as the time
    /// `timely`. Returns the buckets that the table needs, if it has not about that many.
    pub(super) fn close_epoch<K, V>(
        &mut self,
        slab: &mut Slab<K, V>,
        plan: &Plan,
        timely: Option<u64>,
        order: &mut Order,
    ) -> Option<usize> {
        let is_out_of_stamps = self.counts.ages.is_out_of_stamps(self.index.buckets() * WAYS / 2);
        if self.is_uncounted && (is_out_of_stamps || !plan.rules.fills_index) {
            (self.counts.ages, self.is_uncounted) = (self.census(&self.members(slab)), false);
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
        let is_due = pointers.is_some() || self.counts.ages.now() % EPOCHS_PER_SIZING == 0;
        (plan.full && is_due).then(|| self.better_size(plan, pointers))?
    }

    /// The histogram of its pointers and these entries, counted afresh.
    fn census(&self, members: &[Member]) -> Ages {
        let mut ages = self.counts.ages.emptied();
        members.iter().for_each(|member| ages.add_at(member.marks));
        self.index.pointers().for_each(|marks| ages.add_at(marks));
        ages
    }

    /// Frees stamps for more epochs. Returns the number of live pointers.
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

    /// Evicts the oldest from the meta-caches, and from the one at the gate all before the stamp `first`.
    fn trim_stages(&mut self, plan: &Plan, first: u8) {
        if plan.rules.fills_index {
            return self.counts.ages.keep_from(first);
        }
        let (growth, totals) = (self.epoch_length(plan), self.counts.ages.totals());
        for stage in (0..totals.len()).filter(|&stage| totals[stage] > 0) {
            let first = first * (plan.rules.gate >> stage & 1);
            let limit = self.stage_limit(plan) * u32::from(plan.rules.stages >> stage & 1);
            // It grows through each epoch, so it starts below its limit, and averages it.
            let excess = i32::from(totals[stage]) - limit.min(u16::MAX.into()) as i32;
            self.counts.ages.trim(stage, first, excess + excess.clamp(0, growth as i32 / 2));
        }
    }

    /// Evicts at random from the meta-caches of k-RANDOM.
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

    /// The buckets for a table that is tight.
    pub(super) fn grown_size(&self, plan: &Plan) -> usize {
        let (len, full) = (self.len(), plan.length >> self.depth);
        let expected = (full + len / 8).clamp(len + len / 4, len + len / 2 + 64);
        self.index.buckets().max((expected / MOST_ENTRIES + 1) as usize)
    }

    /// The buckets that the entries and one full meta-cache need. Pointers decide nothing until
    /// the cache is full, so until then they get no room of their own.
    pub(super) fn planned_size(&self, plan: &Plan) -> usize {
        let for_entries = (self.len() / (MOST_ENTRIES - 1) + 1) as usize;
        if !plan.full || plan.rules.stages == 0 {
            return for_entries;
        }
        let records = OUTSIDE_STAGES * f64::from(self.len()) + f64::from(self.stage_limit(plan));
        // In a short shard one lost pointer shows, and twice the room costs little.
        let load = if plan.length < EXACT_BELOW { LOAD / 2.0 } else { LOAD };
        buckets_for(records, if plan.rules.fills_index { 1.0 } else { load }).max(for_entries)
    }

    /// `pointers` is their number, if they were just counted.
    fn better_size(&mut self, plan: &Plan, pointers: Option<u32>) -> Option<usize> {
        let (buckets, planned) = (self.index.buckets(), self.planned_size(plan));
        let Counts { added, lost, len, .. } = &mut self.counts;
        // The count is judged once it covers a fair part of the index.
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

    /// Its entries. They are gathered in a tight loop, so that the cache misses overlap.
    pub(super) fn members<K, V>(&self, slab: &Slab<K, V>) -> Vec<Member> {
        let mut members = Vec::with_capacity(self.len() as usize);
        members.extend(self.index.slots().map(|slot| Member {
            slot,
            hash: 0,
            marks: Marks::default(),
        }));
        for member in &mut members {
            let entry = slab.get(member.slot);
            (member.hash, member.marks) = (entry.hash(), entry.marks());
        }
        members
    }

    /// A table of at least this many buckets, with these members and the pointers that pass `keep`.
    pub(super) fn rebuilt(
        &self,
        buckets: usize,
        depth: u32,
        members: &[Member],
        keep: impl Fn(u64) -> bool,
        plan: &Plan,
    ) -> Self {
        let buckets = buckets.max(members.len() / MOST_ENTRIES as usize + 1);
        let pointers = self.index.pointers().filter(|&marks| self.held(marks) != 0).count() as u32;
        // A few pointers are not worth the precision that keeping them costs.
        let worthwhile = pointers > self.len() / 8 || self.len() < EXACT_BELOW;
        let (index, takes) = Index::new(buckets, depth, worthwhile.then_some(&self.index));
        let mut new = Self::with(index, depth, members.len() as u32, self.counts.ages.emptied());
        for &Member { slot, hash, .. } in members {
            new.index.add_entry(new.index.home(hash), slot, &self.counts.ages);
        }
        self.index.for_each_pointer(|hash, marks| {
            if takes && self.held(marks) != 0 && keep(hash) {
                new.index.add_pointer(new.index.home(hash), marks, &self.counts.ages);
            }
        });
        if !plan.rules.fills_index {
            new.counts.ages = new.census(members);
        }
        new.follow_plan(plan);
        new
    }

    /// Panics if the index and the histogram disagree.
    pub(super) fn check<K, V>(&self, slab: &Slab<K, V>) {
        let members = self.members(slab);
        assert_eq!(members.len(), self.len() as usize, "the entries in the index");
        if !self.is_uncounted {
            assert_eq!(self.census(&members).totals(), self.counts.ages.totals(), "the histogram");
        }
    }
}
