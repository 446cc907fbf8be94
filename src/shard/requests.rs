//! What a request does to a shard: it moves its key one stage on, and renews its entry.

use super::entry::{Entry, SETTLED, USED, charge};
use super::order::{Part, WARMING};
use super::{Shard, Vacancy};

impl<K, V> Shard<K, V> {
    /// An entry's rank, if there are ranks. Its last request `found` it in these stages.
    #[inline(always)]
    pub(super) fn rank(&self, slot: u32, found: u8) -> Option<u8> {
        let (ranking, cost) = (self.rules.ranking?, self.cost_of(slot).unwrap_or(1.0));
        Some(ranking.rank(cost, charge(self.weight_of(slot)), found))
    }

    #[inline]
    pub(super) fn coin(&mut self) -> bool {
        self.rules.chance == u64::MAX || self.order.random().u64() < self.rules.chance
    }

    /// Whether a request for an entry would change nothing. `count` is any running count of hits.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: &Entry<K, V>, count: u64) -> bool {
        entry.tick() == self.order.tick() && count % WARMING != 0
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
            warms.then(|| order.warm(slot, self.slab.slots()));
        }
        is_done
    }

    /// A request for an entry.
    #[inline(always)]
    pub(crate) fn hit(&mut self, hash: u64, slot: u32, count: u64) {
        let entry = self.slab.get_mut(slot);
        let (found, marks) = self.tables.of_mut(hash).hit(entry.marks(), &self.rules);
        entry.set_marks(marks);
        let is_renewed = self.rules.merges_bursts && entry.tick() | SETTLED == self.order.tick();
        // Until every stage has found the key, each of its requests changes something.
        entry.set_tick(self.order.tick_for(found == self.rules.stages));
        if !is_renewed
            && !self.order.touch(slot, self.rank(slot, found))
            && !self.rules.merges_bursts
        {
            self.promote(slot, found);
        }
        self.end_use(slot, count);
    }

    /// Moves an entry from the window to the main part, if its request qualified it.
    #[inline(never)]
    fn promote(&mut self, slot: u32, found: u8) {
        if !self.is_parked(slot) && self.rules.passes_gate(found) && self.coin() {
            self.reorder(slot, Part::Main, found, false);
        } else {
            self.entry(slot).set_tick(self.order.tick_for(false));
        }
    }

    #[inline]
    pub(super) fn end_use(&mut self, slot: u32, count: u64) {
        #[inline(never)]
        fn rest<K, V>(Shard { order, slab, rules, .. }: &mut Shard<K, V>, slot: u32, warms: bool) {
            if order.must_tick(warms) {
                order.next_tick(slab.len(), rules);
                slab.get(slot).set_tick(USED);
            } else {
                order.warm(slot, slab.slots());
            }
        }
        if count % WARMING == 0 || self.order.must_tick(false) {
            rest(self, slot, count % WARMING == 0);
        }
    }

    /// A request for a key with no entry.
    #[inline(always)]
    pub(crate) fn miss(&mut self, vacancy: &Vacancy) {
        self.fetch_in_window();
        if self.rules.stages != 0 {
            let table = self.tables.of_mut(vacancy.hash);
            table.miss(vacancy, &self.rules);
            if table.step() {
                self.close_epoch(vacancy.hash);
            }
        }
    }
}
