//! Ends a table's *epochs*, the runs of misses between which its meta-caches only grow.
//!
//! At the end of an epoch each meta-cache, or *stage*, is trimmed to its limit. A key's *stamp* is
//! the epoch of its last request, so a stage evicts by giving up its oldest stamps. When the stamps
//! run out, old epochs are merged and every key gets a new stamp.

use super::{Plan, Table};
use crate::policy::Order;
use crate::random::Random;
use crate::shard::bucket::WAYS;
use crate::shard::index::Record;
use crate::shard::marks::{Marks, STAGES};
use crate::shard::order::{EXACT_BELOW, EvictionOrder};
use crate::shard::slab::Slab;

/// The epochs in a *turnover*, which is as many misses as the table has entries. A meta-cache's
/// size is right to within the misses of one epoch.
const EPOCHS: u32 = 16;
/// The size of the index is checked once in this many epochs.
const EPOCHS_PER_SIZING: u8 = 4;
/// The shard adds up its heap once in this many epochs of a table.
const EPOCHS_PER_HEAP_NOTE: u8 = 8;
/// The most draws in one epoch for records to evict from a stage of k-RANDOM. If the stage is still
/// too long after them, the draws go on at the end of the next epoch, which is one miss later.
const DRAWS: usize = 64;

impl Table {
    pub(in crate::shard) fn histogram_heap(&self) -> usize {
        self.counts.ages.heap()
    }

    /// Whether the shard should add up its heap, now that an epoch has ended. It does so in a few
    /// epochs, to catch small changes, and whenever the histogram's heap is no longer what it was
    /// `before`. The histograms of all shards grow at about the same time, which is a large step
    /// for a small memory budget.
    pub(in crate::shard) fn should_note_heap(&self, before: usize) -> bool {
        self.counts.ages.now() % EPOCHS_PER_HEAP_NOTE == 1 || self.histogram_heap() != before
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
        if plan.rules.order == Order::Random { 0 } else { length.max(1) }
    }

    /// Starts the count of an epoch's misses, and updates the fields that depend on the rules or on
    /// the current stamp.
    pub(in crate::shard) fn follow_plan(&mut self, plan: &Plan) {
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
    /// large a part of that victim's age (see `Ages::first_timely`).
    pub(in crate::shard) fn close_epoch<K, V>(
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
        if plan.rules.order == Order::Random {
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
}
