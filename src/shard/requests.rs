//! What a request does to a shard: it moves its key one stage on, and renews its entry.

use super::entry::{Entry, UNUSED, USED};
use super::order::{Part, WARMING};
use super::{Shard, Vacancy};
use crate::policy::Rank;

impl<K, V> Shard<K, V> {
    /// An entry's rank, if there are ranks. Its last request `found` it in these stages.
    #[inline(always)]
    pub(super) fn rank(&self, slot: u32, found: u8) -> Option<Rank> {
        Some(self.rules.ranking.as_ref()?.rank(self.slab.worth_of(slot), found))
    }

    #[inline]
    pub(super) fn coin(&mut self) -> bool {
        self.rules.chance == u64::MAX || self.order.random().u64() < self.rules.chance
    }

    /// Whether a request for an entry would change nothing. `count` is any running count of hits.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: &Entry<K, V>, count: u64) -> bool {
        self.is_in_this_tick(entry) && count % WARMING != 0
    }

    /// The same for a request that is known not to warm.
    #[inline]
    pub(crate) fn is_in_this_tick(&self, entry: &Entry<K, V>) -> bool {
        entry.tick() == self.order.tick()
    }

    /// A request that does not warm, for an entry that is not [in this tick](Self::is_in_this_tick).
    #[inline(never)]
    pub(crate) fn hit_without_warming(&mut self, hash: u64, slot: u32) {
        self.hit(hash, slot, 1);
    }

    /// A request for an entry, as far as readers can make it side by side. If it returns false,
    /// [`Self::hit`] must follow.
    #[inline]
    pub(crate) fn try_hit(&self, slot: u32, count: u64) -> bool {
        let (entry, order, warms) = (self.entry(slot), &self.order, count % WARMING == 0);
        let is_done = self.tables.of(entry.hash()).is_settled(entry.marks())
            && !order.must_tick(warms)
            && (order.touch(slot, self.rank(slot, self.rules.stages)) || self.rules.merges_bursts);
        if is_done {
            entry.set_tick(order.tick());
            order.counts_use(warms).then(|| order.count_use(slot, self.slab.slots(), warms));
        }
        is_done
    }

    /// A request for an entry.
    #[inline(always)]
    pub(crate) fn hit(&mut self, hash: u64, slot: u32, count: u64) {
        if self.rules.counts_stages {
            // A warming hit comes here even in a tick whose requests have been counted as one already.
            if count % WARMING != 0 || self.entry(slot).tick() != self.order.tick() {
                self.counted_hit(hash, slot);
            }
            if count % WARMING == 0 {
                self.end_use(slot, count);
            }
        } else {
            self.uncounted_hit(hash, slot, count);
        }
    }

    #[inline(always)]
    fn uncounted_hit(&mut self, hash: u64, slot: u32, count: u64) {
        let entry = self.slab.get_mut(slot);
        let (found, marks) = self.tables.of_mut(hash).hit(entry.marks(), &self.rules);
        entry.set_marks(marks);
        // Until every stage has found the key, each of its requests changes something.
        entry.set_tick(self.order.tick_for(found == self.rules.stages));
        if !self.order.touch(slot, self.rank(slot, found)) {
            self.hit_in_queue(slot, found);
        }
        self.end_use(slot, count);
    }

    /// Moves an entry of the window to the main part if its request qualified it, and else to the window's back.
    #[inline(never)]
    pub(super) fn hit_in_queue(&mut self, slot: u32, found: u8) {
        let may_qualify = !self.rules.merges_bursts && !self.is_parked(slot);
        if may_qualify && self.rules.passes_gate(found) && self.coin() {
            self.reorder(slot, Part::Main, found, false);
        } else {
            self.renew_in_queue(slot);
        }
    }

    /// Follows a use of an entry that stays in the window, or stays parked.
    pub(super) fn renew_in_queue(&mut self, slot: u32) {
        let has_moved = self.order.renew_in_window(slot);
        self.entry(slot).set_tick(if has_moved { UNUSED } else { self.order.tick_for(false) });
    }

    #[inline]
    pub(super) fn end_use(&mut self, slot: u32, count: u64) {
        #[inline(never)]
        fn rest<K, V>(Shard { order, slab, rules, .. }: &mut Shard<K, V>, slot: u32, warms: bool) {
            if !order.must_tick(warms) {
                // Where stages are a count, that tells hot from warm, and entries have no heat.
                return order.count_use(slot, slab.slots(), warms && !rules.counts_stages);
            }
            order.next_tick(slab.len(), rules);
            if slab.get(slot).tick() != UNUSED {
                slab.get(slot).set_tick(USED);
            }
        }
        if self.order.counts_use(count % WARMING == 0) {
            rest(self, slot, count % WARMING == 0);
        }
    }

    /// A request for a key with no entry.
    #[inline(always)]
    pub(crate) fn miss(&mut self, vacancy: &Vacancy) {
        if self.order.window_len() > self.rules.near {
            self.fetch_in_window();
        }
        if self.rules.stages != 0 {
            let table = self.tables.of_mut(vacancy.hash);
            table.miss(vacancy, &self.rules);
            if table.step() {
                self.close_epoch(vacancy.hash);
            }
        }
    }
}
