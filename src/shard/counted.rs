//! Short forms of a hit, a search for a victim and an insert, for the settings that `auto` chooses
//! when entries have weights.
//!
//! Under those settings every key is admitted, a key's stage bits are a count of its requests, and
//! timers are ranked. The general forms, in `requests` and `writes`, test for each of these in
//! turn. A test compares the two forms call by call.
//!
//! The short forms serve only *near* slots, those in the first chunk of the shard's columns. This
//! file also has the general steps that their caller falls back on, such as [`Shard::evict`] and
//! [`Shard::admit`].

use super::entry::{Entry, charge};
use super::order::{EXACT_BELOW, EvictionOrder, Part};
use super::table::Table;
use super::{Metadata, Rules, Shard, Vacancy};
use crate::policy::Worth;

/// A victim that has left the index and the eviction order, but is still in its slot.
#[must_use]
pub(crate) struct Detached {
    slot: u32,
    weight: u64,
}

impl Detached {
    #[inline(always)]
    pub(crate) fn charge(&self) -> u64 {
        charge(self.weight)
    }
}

/// Adds a request to an entry's count, and marks the entry as used in this tick of the shard's
/// clock. Returns the stage bits that it had before.
#[inline(always)]
fn count_request<K, V>(
    entry: &mut Entry<K, V>,
    table: &Table,
    order: &EvictionOrder,
    rules: &Rules,
) -> u8 {
    let found = entry.marks().stages() & rules.stages;
    entry.set_marks(table.counted(entry.marks()));
    entry.set_tick(order.tick());
    found
}

impl<K, V> Shard<K, V> {
    /// Handles the first request for an entry in this tick, under a setting whose stages are a
    /// count.
    #[inline(always)]
    pub(super) fn counted_hit(&mut self, hash: u64, slot: u32) {
        let (worth, entry) = (self.slab.worth_of(slot), self.slab.get_mut(slot));
        let found = count_request(entry, self.tables.of(hash), &self.order, &self.rules);
        if !self.order.renew_by_rank(slot, self.rules.rank(worth, found)) {
            self.hit_in_queue(slot, found);
        }
    }

    /// A short form of [`Self::hit_without_warming`] for an entry that [`Self::probe_near`] has
    /// found.
    #[inline(always)]
    pub(crate) fn hit_near(&mut self, hash: u64, slot: u32, worth: Worth) {
        if self.rules.short_form_below == 0 {
            return self.hit_without_warming(hash, slot);
        }
        let entry = self.slab.get_near_mut(slot).expect("the entry was found");
        let found = count_request(entry, self.tables.of(hash), &self.order, &self.rules);
        if !self.order.renew_near(slot, self.rules.rank(worth, found)) {
            self.hit_in_queue(slot, found);
        }
    }

    /// Whether the cache is full, and stores a new entry of this charge whether or not its key was
    /// requested before.
    #[inline(always)]
    pub(crate) fn stores_at_once(&self, charge: u64) -> bool {
        self.full && charge <= self.rules.heaviest_at_once
    }

    /// The part that a new entry enters, if the cache [stores it at once](Self::stores_at_once).
    #[inline(always)]
    pub(crate) fn part_for_newcomer(&mut self, vacancy: &Vacancy, charge: u64) -> Part {
        if self.rules.admits_all || self.qualifies(vacancy, charge) {
            Part::Main
        } else {
            Part::Window
        }
    }

    /// Whether [`Self::detach_found`] and [`Self::admit_counted`] can serve a newcomer of this
    /// weight.
    #[inline(always)]
    pub(crate) fn has_short_forms(&self, weight: u64) -> bool {
        weight < self.rules.short_form_below && self.order.window_len() == 0
    }

    /// Whether a full shard takes statistics from its next newcomer. [`Self::admit_counted`] takes
    /// none, so it must not be used for that newcomer.
    #[inline(always)]
    pub(crate) fn samples_next_newcomer(&self) -> bool {
        self.slab.samples_next()
    }

    /// A short form of [`Self::weight`] for a shard that [has short forms](Self::has_short_forms).
    #[inline(always)]
    pub(crate) fn counted_weight(&self) -> u64 {
        self.slab.sum_of_weights()
    }

    /// Takes the next [victim](Self::victim) out of the index and the order, if the hand has found
    /// it already, its slot is near, and its record is the first match in its home bucket. The
    /// caller must pass the result to [`Self::take_detached`] or [`Self::admit_counted`]. A
    /// newcomer that takes the slot must be given a deadline, if the shard has any.
    #[inline(always)]
    pub(crate) fn detach_found(&mut self) -> Option<Detached> {
        let slot = self.order.found_victim(self.slab.len())?;
        let (entry, weight) = self.slab.peek_near(slot)?;
        if !self.tables.try_leave(entry.hash(), slot, entry.marks()) {
            return None;
        }
        self.order.take_found(charge(weight));
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.vacate_near(slot);
        }
        self.slab.prefetch_weighed(self.order.ahead(Part::Main, 1));
        Some(Detached { slot, weight })
    }

    /// Leaves a victim's slot vacant, and returns its key and value.
    #[inline(always)]
    pub(crate) fn take_detached(&mut self, Detached { slot, weight }: Detached) -> (K, V) {
        self.order.vacate_near(slot);
        self.slab.take_near(slot, weight)
    }

    /// Starts to fetch the next victim's bucket and deadline. Call it after the last eviction of a
    /// write: a fetch between two evictions would have no time to arrive.
    #[inline(always)]
    pub(crate) fn fetch_next_victims(&self) {
        if self.slab.len() > self.rules.prefetch_above {
            let next = self.order.ahead(Part::Main, 0);
            self.fetch_bucket(next);
            self.deadlines.iter().for_each(|deadlines| deadlines.prefetch(next));
        }
    }

    /// Takes out the [victim](Self::victim) for a newcomer that enters `part` with the charge
    /// `needed`. Returns the victim's key and value, and its charge.
    #[inline(never)]
    pub(crate) fn evict(&mut self, part: Part, needed: u64) -> Option<((K, V), u64)> {
        let slot = self.victim(part, needed)?;
        let (freed, entry) = (charge(self.weight_of(slot)), self.remove(slot));
        Some(((entry.key, entry.value), freed))
    }

    /// A short form of [`Self::admit`] into the main part, for a shard that [has short
    /// forms](Self::has_short_forms). The newcomer takes the slot of `victim`, if there is one.
    /// Returns the newcomer's slot, and the victim's key and value.
    #[inline(always)]
    pub(crate) fn admit_counted(
        &mut self,
        vacancy: &Vacancy,
        pair: (K, V),
        weight: u64,
        victim: Option<Detached>,
    ) -> (u32, Option<(K, V)>) {
        #[inline(never)]
        fn in_general<K, V>(shard: &mut Shard<K, V>, hash: u64, pair: (K, V), weight: u64) -> u32 {
            shard.admit(&shard.vacancy(hash), Part::Main, pair, weight)
        }
        let (slot, old_weight) = match victim {
            Some(Detached { slot, weight }) => (slot, weight),
            None if self.slab.len() >= EXACT_BELOW && self.slab.can_claim_near() => {
                (self.slab.claim_near(), 0)
            }
            None => return (in_general(self, vacancy.hash, pair, weight), None),
        };
        let (marks, needs_upkeep) = self.tables.enter::<K, V>(vacancy, slot, None);
        let entry = Entry::new(vacancy.hash, pair.0, pair.1, marks);
        let (old, worth) = self.slab.fill_near(slot, entry, weight, old_weight);
        self.order.enter_main_near(
            slot,
            charge(weight),
            self.rules.rank(worth, marks.stages() >> 1),
        );
        if needs_upkeep {
            self.keep_up(vacancy.hash);
        }
        (slot, old.map(|entry| (entry.key, entry.value)))
    }

    /// [Inserts](Self::insert) an entry with no cost into a vacant slot, and returns the slot.
    #[inline(never)]
    pub(crate) fn admit(
        &mut self,
        vacancy: &Vacancy,
        part: Part,
        pair: (K, V),
        weight: u64,
    ) -> u32 {
        self.insert(vacancy, None, part, pair, &Metadata { weight, ..Metadata::PLAIN }).0
    }
}
