//! One step of eviction from one member, which is the only way that the pool takes entries out.
//!
//! The step evicts under the member's turn, with the ledger unlocked. What it frees stays in a credit, so
//! the member's own writes cannot refill it. The ledger does not change until the step ends, and then the
//! room moves at once. So a step that panics or stalls leaves nothing half done.

use std::sync::Arc;

use super::ledger::{Ledger, Limit};
use crate::store::release::{Quota, Reach};
use crate::store::{MemberId, PoolWork};
use crate::sync::Mutex;

pub(super) struct Step {
    pub(super) donor: MemberId,
    pub(super) reach: Reach,
    pub(super) limit: Limit,
    pub(super) quota: Quota,
    /// The most room that the donor gives up. It may pass the quota, since the last victim may be heavy.
    pub(super) most: u64,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// The room that the donor gave up.
    pub(super) room: u64,
    pub(super) victims: u64,
    /// Whether the donor ran out of entries within reach before it had made the room that was needed.
    pub(super) fell_short: bool,
}

impl Step {
    /// Takes the step. `conclude` runs under the same lock as the donor's loss, so it can pass the room on
    /// before any other caller sees it free. The caller holds no lock.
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
