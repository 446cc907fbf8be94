//! What a request does to a shard: it moves its key one stage (meta-cache) on, and renews its
//! entry's place in the eviction order.
//!
//! A hit takes the first of three paths that serves it:
//!
//! - [`Shard::hit_changes_nothing`]: the entry was used in this *tick* of the shard's logical
//!   clock, and the hit changes nothing.
//! - [`Shard::try_hit`]: the hit needs only atomic stores, which concurrent readers can make.
//! - [`Shard::hit`]: the general case, which needs exclusive access.
//!
//! Callers pass a `count`, which may be any running count of hits. When it is a multiple of
//! [`WARMING`], the hit *warms*: it is one of the sample that adds to entries' heat and advances
//! the clock, and it is never skipped.

use super::entry::{Entry, UNUSED, USED};
use super::order::{Part, WARMING};
use super::{Shard, Vacancy};
use crate::policy::Rank;

impl<K, V> Shard<K, V> {
    /// An entry's rank, or `None` if the setting is not ranked. `found` has the stages in which the
    /// key's last request found it.
    #[inline(always)]
    pub(super) fn rank(&self, slot: u32, found: u8) -> Option<Rank> {
        Some(self.rules.ranking.as_ref()?.rank(self.slab.worth_of(slot), found))
    }

    /// Returns true with the setting's probability q.
    #[inline]
    pub(super) fn coin(&mut self) -> bool {
        self.rules.chance == u64::MAX || self.order.random().u64() < self.rules.chance
    }

    /// Whether a request for an entry would change nothing. `count` is any running count of hits.
    #[inline]
    pub(crate) fn hit_changes_nothing(&self, entry: &Entry<K, V>, count: u64) -> bool {
        self.is_in_this_tick(entry) && count % WARMING != 0
    }

    /// A short form of [`Self::hit_changes_nothing`] for a request that is known not to warm.
    #[inline]
    pub(crate) fn is_in_this_tick(&self, entry: &Entry<K, V>) -> bool {
        entry.tick() == self.order.tick()
    }

    /// Handles a request that does not warm, for an entry that is not [in this
    /// tick](Self::is_in_this_tick).
    #[inline(never)]
    pub(super) fn hit_without_warming(&mut self, hash: u64, slot: u32) {
        self.hit(hash, slot, 1);
    }

    /// Handles a request for an entry, if concurrent readers can do so: the key's marks need no
    /// change, the clock need not tick, and the entry need not leave its queue. If this returns
    /// false, the caller must call [`Self::hit`].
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

    /// Handles any request for an entry.
    #[inline(always)]
    pub(crate) fn hit(&mut self, hash: u64, slot: u32, count: u64) {
        if self.rules.counts_stages {
            // A warming hit comes here even if the entry has been requested in this tick. It must
            // not add to the entry's count again.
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

    /// Handles a hit under a setting whose stages are separate meta-caches, and not a count.
    #[inline(always)]
    fn uncounted_hit(&mut self, hash: u64, slot: u32, count: u64) {
        let entry = self.slab.get_mut(slot);
        let (found, marks) = self.tables.of_mut(hash).hit(entry.marks(), &self.rules);
        entry.set_marks(marks);
        // Until a request finds the key in every stage, the next request may move it on, and so
        // must not be skipped.
        entry.set_tick(self.order.tick_for(found == self.rules.stages));
        if !self.order.touch(slot, self.rank(slot, found)) {
            self.hit_in_queue(slot, found);
        }
        self.end_use(slot, count);
    }

    /// Handles a hit on an entry that is in the window or parked. An entry of the window moves to
    /// the main part if this request qualified it, and otherwise to the window's back.
    #[inline(never)]
    pub(super) fn hit_in_queue(&mut self, slot: u32, found: u8) {
        let may_qualify = !self.rules.merges_bursts && !self.is_parked(slot);
        if may_qualify && self.rules.passes_gate(found) && self.coin() {
            self.reorder(slot, Part::Main, found, false);
        } else {
            self.renew_in_queue(slot);
        }
    }

    /// Records a use of an entry that stays in the window, where it moves to the back, or that
    /// stays parked.
    pub(super) fn renew_in_queue(&mut self, slot: u32) {
        let has_moved = self.order.renew_in_window(slot);
        self.entry(slot).set_tick(if has_moved { UNUSED } else { self.order.tick_for(false) });
    }

    /// Counts a use towards the next tick, or ticks the clock if it is time.
    #[inline]
    pub(super) fn end_use(&mut self, slot: u32, count: u64) {
        #[inline(never)]
        fn rest<K, V>(Shard { order, slab, rules, .. }: &mut Shard<K, V>, slot: u32, warms: bool) {
            if !order.must_tick(warms) {
                // Where stages are a count, the count tells hot entries from warm ones, so entries
                // have no heat.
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

    /// Handles a request for a key with no entry, and starts to fetch the window's next victim for
    /// the insert that may follow.
    #[inline(always)]
    pub(crate) fn miss(&mut self, vacancy: &Vacancy) {
        if self.order.window_len() > self.rules.prefetch_above {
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
