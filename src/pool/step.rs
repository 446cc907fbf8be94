//! One step of eviction from one member, the *donor*. The pool takes entries out in no other way.
//!
//! The step evicts with the ledger unlocked. It holds the donor's *turn*, which is the mutex that
//! allows taking room from any of the donor's shards. The room that it frees stays in a *credit*,
//! which still counts as used, so the donor's own writes cannot refill it.
//!
//! The ledger does not change until the step ends, and then all the room moves at once. So a step
//! that panics or stalls leaves nothing half done.

use std::sync::Arc;

use super::ledger::{Ledger, Limit};
use crate::store::release::{Quota, Reach};
use crate::store::{MemberId, PoolWork};
use crate::sync::Mutex;

pub(super) struct Step {
    pub(super) donor: MemberId,
    /// Which of the donor's entries may be evicted.
    pub(super) reach: Reach,
    /// The donor's room down to which the step may evict.
    pub(super) limit: Limit,
    pub(super) quota: Quota,
    /// The most room that the donor gives up. This may exceed the quota, since the last victim may
    /// be heavy.
    pub(super) most: u64,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// The room that the donor gave up.
    pub(super) room: u64,
    pub(super) victims: u64,
    /// Whether the donor ran out of entries within reach before it had freed the quota's `needed`.
    pub(super) fell_short: bool,
}

impl Step {
    /// Takes the step. The caller holds no lock.
    ///
    /// `conclude` runs under the same hold of the ledger's lock in which the donor loses its room.
    /// So it can pass the room on before any other caller sees it free.
    pub(super) fn take<R>(
        self,
        ledger: &Mutex<Ledger>,
        deferred: &mut Vec<PoolWork>,
        conclude: impl FnOnce(&mut Ledger, Outcome) -> R,
    ) -> R {
        let cache = ledger.lock().member(self.donor).map(|member| Arc::clone(&member.cache));
        let Some(cache) = cache else { return conclude(&mut ledger.lock(), Outcome::default()) };
        let status = Arc::clone(cache.status());
        let (_turn, mut credit) = (status.budget().turn(), status.budget().credit());

        // Other steps may have taken from the donor while this one waited for the turn.
        let locked = ledger.lock();
        let excess = locked.member(self.donor).map_or(0, |member| self.limit.excess(member));
        credit.up_to(self.most);
        drop(locked);
        let Quota { needed, wanted, victims } = self.quota;
        let quota = Quota { needed: needed.min(excess), wanted: wanted.min(excess), victims };
        let released = cache.release(self.reach, quota, &mut credit);
        deferred.push(released.work);

        let mut locked = ledger.lock();
        let room = locked.reclaim(self.donor, credit, self.most, deferred);
        let outcome = Outcome { room, victims: released.victims, fell_short: room < quota.needed };
        conclude(&mut locked, outcome)
    }
}
