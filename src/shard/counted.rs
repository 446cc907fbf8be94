//! Short forms of a hit, a search for a victim and an insert, for the settings that `auto` gives entries with weights.
//!
//! Under those, every key is admitted, its stages are a count, and its timer is ranked. The general forms, in `requests`
//! and `writes`, ask about each of these things in turn. A test compares the two call by call.

use super::entry::{Entry, charge};
use super::order::Part;
use super::{Metadata, Shard, Vacancy};

impl<K, V> Shard<K, V> {
    /// The first request for an entry in this tick.
    #[inline(always)]
    pub(super) fn counted_hit(&mut self, hash: u64, slot: u32) {
        let (worth, entry) = (self.slab.worth_of(slot), self.slab.get_mut(slot));
        let found = entry.marks().stages() & self.rules.stages;
        entry.set_marks(self.tables.of(hash).counted(found));
        entry.set_tick(self.order.tick());
        if !self.order.touch(slot, Some(self.rules.rank(worth, found))) {
            self.hit_in_queue(slot, found);
        }
    }

    /// Whether a full cache stores a new entry of this charge whatever its key's past, and the shard has no statistics
    /// to take of it. [`Self::common_victim`] and [`Self::common_insert`] need that.
    #[inline(always)]
    pub(crate) fn stores_at_once(&self, charge: u64) -> bool {
        self.full && charge <= self.rules.heaviest_at_once && !self.slab.samples_next()
    }

    /// The part that such an entry enters.
    #[inline(always)]
    pub(crate) fn part_for_newcomer(&mut self, vacancy: &Vacancy, charge: u64) -> Part {
        if self.rules.admits_all || self.qualifies(vacancy, charge) {
            Part::Main
        } else {
            Part::Window
        }
    }

    /// The same as [`Self::victim`].
    #[inline(always)]
    pub(crate) fn common_victim(&mut self, part: Part, charge: u64) -> Option<u32> {
        #[inline(never)]
        fn in_general<K, V>(shard: &mut Shard<K, V>, part: Part, charge: u64) -> Option<u32> {
            shard.victim(part, charge)
        }
        let found =
            self.rules.is_short_form.then(|| self.order.found_victim(self.slab.len())).flatten();
        let Some([victim, next, after]) = found else { return in_general(self, part, charge) };
        if self.slab.len() > self.rules.near {
            self.fetch(next, after);
        }
        Some(victim)
    }

    /// The same as [`Self::insert`], for an entry with no cost. Any victim must be the last from [`Self::common_victim`].
    #[inline(always)]
    pub(crate) fn common_insert(
        &mut self,
        vacancy: &Vacancy,
        victim: Option<u32>,
        part: Part,
        pair: (K, V),
        weight: u64,
    ) -> (u32, Option<Entry<K, V>>) {
        #[inline(never)]
        fn in_general<K, V>(
            shard: &mut Shard<K, V>,
            hash: u64,
            victim: Option<u32>,
            part: Part,
            pair: (K, V),
            weight: u64,
        ) -> (u32, Option<Entry<K, V>>) {
            shard.insert(
                &shard.vacancy(hash),
                victim,
                part,
                pair,
                &Metadata { weight, ..Metadata::PLAIN },
            )
        }
        if !self.rules.is_short_form || !self.order.is_long_with_no_window(self.slab.len()) {
            return in_general(self, vacancy.hash, victim, part, pair, weight);
        }
        let slot = victim.unwrap_or_else(|| self.vacant_slot());
        let place = self.slab.place(slot);
        let (marks, needs_upkeep) = self.tables.enter(vacancy, slot, place.as_ref());
        let old_entry = place.replace(Entry::new(vacancy.hash, pair.0, pair.1, marks));
        let (old_weight, worth) = self.slab.weigh_newcomer(slot, weight);
        let freed = if victim.is_some() { charge(old_weight) } else { 0 };
        let rank = self.rules.rank(worth, marks.stages() >> 1);
        self.order.exchange_in_main(slot, freed, charge(weight), rank);
        if needs_upkeep {
            self.keep_up(vacancy.hash);
        }
        (slot, old_entry)
    }
}
