//! What a hit and a miss do to a key's stages and to its place in the order.

use super::marks::{MAIN, Marks, STAGES, VERDICT};
use super::{Entry, Place, Shard};
use crate::policy::Order;

impl<K, V> Shard<K, V> {
    /// Whether a hit on this entry may skip [`Self::hit`]: it is in every stage, and so near the
    /// front that moving it would hardly change the order.
    #[inline(always)]
    pub(crate) fn is_quiet(&self, entry: &Entry<K, V>) -> bool {
        entry.marks().bits().wrapping_sub(self.quiet.0) < self.quiet.1
    }

    /// The stages that hold a key after a request that found it in `found`.
    #[inline(always)]
    fn advanced(&self, found: u8) -> u8 {
        (found | found << 1 | 1) & self.rules.stages
    }

    /// A request for an entry.
    #[inline(never)]
    pub(crate) fn hit(&mut self, slot: u32) {
        let old = self.entry(slot).marks();
        let found = self.held(old);
        let qualifies = found & self.rules.gate == self.rules.gate;
        let promoted = !self.rules.merges_bursts && qualifies & self.coin();
        let main = old.lanes & MAIN | if promoted { MAIN } else { 0 };
        self.renew(slot, old, self.advanced(found) | main);
    }

    #[inline(always)]
    pub(super) fn renew(&mut self, slot: u32, old: Marks, lanes: u8) {
        let new = self.restamp(self.held(old), old.stamp, lanes);
        if self.rules.order == Order::Lru || (old.lanes ^ lanes) & MAIN != 0 {
            self.entries.refresh(slot, new);
        } else {
            self.entries.get_mut(slot).set_marks(new);
        }
        self.step(old.stamp != new.stamp, false);
    }

    /// A request for a key with no entry. It leaves its verdict on the key's pointer.
    #[inline(always)]
    pub(crate) fn miss(&mut self, hash: u64, pointer: Option<Place>) {
        if self.rules.stages == 0 {
            return;
        }
        if let Some(place) = pointer {
            let old = self.index.marks_at(place);
            let found = self.held(old) & STAGES;
            let mut new = self.restamp(found, old.stamp, self.advanced(found));
            new.lanes |= if found & self.rules.gate == 0 { 0 } else { VERDICT };
            self.index.set_marks(place, new);
        } else {
            let lost = self.index.add_pointer(hash, Marks { lanes: 1, stamp: self.ages.now() });
            self.ages.add_to_lane(0, 1);
            let lost = self.forget(lost);
            self.crowding.note(lost);
        }
        self.step(true, true);
    }
}
