//! What a shard does only now and then: it starts, adopts new rules, ends epochs, and resizes its
//! tables.
//!
//! An *epoch* is a run of misses in one table, after which that table trims its meta-caches.

use std::sync::Arc;

use super::order::EvictionOrder;
use super::slab::Slab;
use super::table::Plan;
use super::tables::Tables;
use super::{Hints, NEVER, Rules, Shard};
use crate::meter::Account;
use crate::random::Random;

/// When the ranking changes, the ranks of this many entries set the base that timers are measured
/// from.
const SCALE_SAMPLE: usize = 64;

impl<K, V> Shard<K, V> {
    pub(crate) fn new(
        rules: Rules,
        seed: u64,
        hints: Arc<Hints>,
        account: Option<Account>,
    ) -> Self {
        let (tables, slab, order) =
            (Tables::new(), Slab::new(rules.shape), EvictionOrder::new(seed));
        let (deadlines, groups, full, typical_cost) = (None, None, false, None);
        let mut shard = Self {
            tables,
            slab,
            order,
            deadlines,
            groups,
            rules,
            full,
            typical_cost,
            hints,
            account,
        };
        shard.set_rules(rules);
        shard.resized();
        shard
    }

    /// Replaces the shard with an empty one, whose meta-caches are empty too, and returns the old
    /// shard.
    pub(crate) fn reset(&mut self) -> Self {
        let account = self.account.as_ref().map(Account::sibling);
        let empty = Self::new(self.rules, self.order.random().u64(), self.hints.clone(), account);
        std::mem::replace(self, empty)
    }

    /// A random generator for another shard. It is seeded from this shard's, so that a seeded cache
    /// stays repeatable.
    pub(crate) fn fork_random(&mut self) -> Random {
        Random::with_seed(self.order.random().u64())
    }

    /// Changes the setting or the capacity. No entry leaves.
    pub(crate) fn set_rules(&mut self, rules: Rules) {
        self.full &= rules.share <= self.rules.share;
        let is_new = std::mem::replace(&mut self.rules, rules).ranking != rules.ranking;
        let plan = Self::plan(&self.rules, self.full, &self.slab);
        self.tables.all().iter_mut().for_each(|table| table.follow_plan(&plan));
        let sample = self.iter().take(if is_new { SCALE_SAMPLE } else { 0 });
        let ranks: Vec<_> = sample.filter_map(|(slot, _)| self.rank_as_it_stands(slot)).collect();
        self.order.follow_rules(self.slab.len(), &ranks, &rules);
        self.note_heap();
    }

    /// Tells a table how many entries to plan for. Without weights that is the shard's share of the
    /// capacity, but at most about twice the entries that it has. With weights the share is no
    /// count of entries, so it is the entries that the shard has.
    fn plan<'a>(rules: &'a Rules, full: bool, slab: &Slab<K, V>) -> Plan<'a> {
        let reach = rules.share.min(2 * u64::from(slab.len()) + 64) as u32;
        Plan { rules, full, length: if rules.shape.weighted { slab.len().max(4) } else { reach } }
    }

    /// Updates the hints and the account after a table has been rebuilt.
    fn resized(&mut self) {
        let locate = |hash| (self.tables.of(hash).index().as_slice(), self.tables.of(hash).depth());
        self.hints.update(locate);
        self.note_heap();
    }

    /// Ends the epoch of the table of `hash`, counts its misses towards the next tick of the
    /// shard's clock, and resizes the table if it asks for that.
    #[inline(never)]
    pub(super) fn close_epoch(&mut self, hash: u64) {
        let Self { tables, slab, order, rules, .. } = self;
        let plan = Self::plan(rules, self.full, slab);
        order.count(tables.of(hash).epoch() + 1, slab.len(), rules);
        let timely = (rules.timely && plan.full).then(|| order.oldest(slab, rules)).flatten();
        let histogram = tables.of(hash).histogram_heap();
        if let Some(buckets) = tables.of_mut(hash).close_epoch(slab, &plan, timely, order) {
            tables.resize(hash, buckets, slab, &plan);
            self.resized();
        } else if self.tables.of(hash).should_note_heap(histogram) {
            self.note_heap();
        }
    }

    /// Does the upkeep that an insert has made necessary in the table of `hash`: ends its epoch,
    /// grows it, or both.
    #[cold]
    pub(super) fn keep_up(&mut self, hash: u64) {
        if self.tables.of(hash).is_epoch_over() {
            self.close_epoch(hash);
        }
        let (plan, table) = (Self::plan(&self.rules, self.full, &self.slab), self.tables.of(hash));
        if table.is_tight() {
            self.tables.resize(hash, table.grown_size(&plan), &self.slab, &plan);
            self.resized();
        }
    }

    /// Rebuilds one table that many of its entries have left.
    pub(super) fn shrink_a_table(&mut self) {
        let plan = Self::plan(&self.rules, self.full, &self.slab);
        self.tables.shrink(&mut self.slab, &plan);
        self.resized();
    }

    /// Panics if the shard's parts disagree. Returns the total charge of the entries.
    pub(crate) fn check(&mut self) -> u64
    where
        K: Eq,
    {
        self.tables.all().iter().for_each(|table| table.check(&self.slab));
        let indexed: u32 = self.tables.all().iter().map(|table| table.len()).sum();
        let slots: Vec<u32> = self.iter().map(|(slot, _)| slot).collect();
        assert_eq!([indexed, slots.len() as u32], [self.slab.len(); 2], "the length");
        assert_eq!(slots.iter().map(|&it| self.weight_of(it)).sum::<u64>(), self.weight());
        for (slot, entry) in self.iter() {
            assert_eq!(self.find(entry.hash(), &entry.key), Some(slot));
        }
        for slot in 0..self.slab.slots() {
            self.deadlines.iter().for_each(|deadlines| deadlines.check(slot));
            assert!(
                self.is_used(slot) || self.deadline(slot).expiry == NEVER,
                "a vacant slot expires"
            );
        }
        self.order.check(&self.slab)
    }
}
