//! Short forms of a hit, a search for a victim and an insert, for the settings that `auto` gives entries with weights.
//!
//! Under those, every key is admitted, its stages are a count, and its timer is ranked. The general forms, in `requests`
//! and `writes`, ask about each of these things in turn. A test compares the two call by call.

use super::entry::{Entry, charge};
use super::order::{EXACT_BELOW, Part};
use super::{Metadata, Shard, Vacancy};

impl<K, V> Shard<K, V> {
    /// The first request for an entry in this tick.
    #[inline(always)]
    pub(super) fn counted_hit(&mut self, hash: u64, slot: u32) {
        let (worth, entry) = (self.slab.worth_of(slot), self.slab.get_mut(slot));
        let found = entry.marks().stages() & self.rules.stages;
        entry.set_marks(self.tables.of(hash).counted(found));
        entry.set_tick(self.order.tick());
        if !self.order.renew_by_rank(slot, self.rules.rank(worth, found)) {
            self.hit_in_queue(slot, found);
        }
    }

    /// Whether a full cache stores a new entry of this charge whatever its key's past, and the shard has no statistics
    /// to take of it. [`Self::admit`] needs that.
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

    /// Takes out the [victim](Self::victim) for an entry of this charge that enters `part`. Returns it with its own charge.
    #[inline(always)]
    pub(crate) fn evict(&mut self, part: Part, charge: u64) -> Option<(Entry<K, V>, u64)> {
        #[inline(never)]
        fn in_general<K, V>(
            shard: &mut Shard<K, V>,
            part: Part,
            needed: u64,
        ) -> Option<(Entry<K, V>, u64)> {
            let slot = shard.victim(part, needed)?;
            let freed = super::charge(shard.weight_of(slot));
            Some((shard.remove(slot), freed))
        }
        let found =
            self.rules.is_short_form.then(|| self.order.found_victim(self.slab.len())).flatten();
        let Some([slot, next, after]) = found else { return in_general(self, part, charge) };
        if self.slab.len() > self.rules.near {
            self.fetch(next, after);
        }
        if let Some(deadlines) = &mut self.deadlines {
            deadlines.clear(slot);
        }
        let (entry, weight) = self.slab.take_weighed(slot);
        self.order.take_found(slot, super::charge(weight));
        self.tables.leave(entry.hash(), slot, entry.marks());
        Some((entry, super::charge(weight)))
    }

    /// [Inserts](Self::insert) an entry with no cost into a vacant slot, and returns that.
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        vacancy: &Vacancy,
        part: Part,
        pair: (K, V),
        weight: u64,
    ) -> u32 {
        #[inline(never)]
        fn in_general<K, V>(
            shard: &mut Shard<K, V>,
            hash: u64,
            part: Part,
            pair: (K, V),
            weight: u64,
        ) -> u32 {
            shard
                .insert(
                    &shard.vacancy(hash),
                    None,
                    part,
                    pair,
                    &Metadata { weight, ..Metadata::PLAIN },
                )
                .0
        }
        if !self.rules.is_short_form || self.slab.len() < EXACT_BELOW {
            return in_general(self, vacancy.hash, part, pair, weight);
        }
        let slot = self.vacant_slot();
        let (marks, needs_upkeep) = self.tables.enter::<K, V>(vacancy, slot, None);
        let worth =
            self.slab.fill_weighed(slot, Entry::new(vacancy.hash, pair.0, pair.1, marks), weight);
        let rank = self.rules.rank(worth, marks.stages() >> 1);
        self.order.enter_main(slot, charge(weight), Some(rank), false);
        if needs_upkeep {
            self.keep_up(vacancy.hash);
        }
        slot
    }
}
