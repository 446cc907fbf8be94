//! The uncommon paths of a write: getting room from a pool or from other shards, making room for an
//! entry to grow, and giving up.
//!
//! *Room* is capacity, in the weigher's unit. To get room from outside its shard, a write must
//! release the shard's lock. Anything may happen to the key meanwhile, so the write then checks
//! that it is still wanted, and is placed again from the start.

use super::place::Failure;
use super::{Admission, Write};
use crate::estimator::{Event, EventKind};
use crate::shard::{Metadata, charge};
use crate::store::budget::Credit;
use crate::store::locked::Locked;
use crate::store::room::{self, Gathering};
use crate::telemetry::Cause;

/// Says whether a write is still wanted. See [`Write::apply`].
type Stands<'a, K, V> = &'a dyn Fn(&mut Locked<K, V>, &mut Write<K, V>) -> bool;

impl<K: Eq, V> Write<K, V> {
    /// Goes on with a write that could not be placed. Returns `None` if it is no longer wanted.
    #[cold]
    pub(super) fn recover(
        &mut self,
        shard: &mut Locked<K, V>,
        failure: Failure,
        stands: Stands<K, V>,
    ) -> Option<Admission> {
        match failure {
            Failure::InVain => Some(self.discard(shard)),
            Failure::Lacks(_) => self.gather(shard, stands),
            Failure::MayGrow(charge) => {
                let lender = &shard.store().status().budget().loan()?.lender;
                let fits =
                    shard.unlocked(self.hash, || lender.lend(charge, self.deferred.pool_work()));
                self.loans_left = if fits { self.loans_left - 1 } else { 0 };
                self.apply(shard, stands)
            }
        }
    }

    /// Pays the difference between an entry's old and new weight out of `credit`, or adds it to
    /// `credit` if the entry gets lighter. For growth it evicts other entries of the shard, if the
    /// shard can spare them.
    #[inline(never)]
    pub(super) fn reweigh(
        &mut self,
        shard: &mut Locked<K, V>,
        slot: u32,
        credit: &mut Credit,
    ) -> Result<(), Failure> {
        let (old, new) = (charge(shard.weight_of(slot)), charge(self.metadata.weight));
        let (growth, now) = (new.saturating_sub(old), self.metadata.now);
        if !credit.covers(growth) {
            if self.may_grow(shard) {
                return Err(Failure::MayGrow(growth));
            } else if self.is_in_vain(shard) {
                return Err(Failure::InVain);
            }
            // If the key is removed while the lock is released, the write must still be admitted,
            // to the part that the entry was in.
            let part = *self.part.get_or_insert(shard.part_of(slot));
            // An expired entry could be chosen as the victim for its own growth.
            if shard.is_expired(slot, now) || !room::can_pay(shard, growth) {
                return Err(Failure::Lacks(growth));
            }
            room::evict_beside(shard, Some(slot), |shard| {
                while !credit.covers(growth) {
                    let victim = room::victim(shard, part, growth, now);
                    let (slot, cause) = victim.ok_or(Failure::Lacks(growth))?;
                    shard.expel(slot, cause, credit, &mut self.deferred);
                }
                Ok(())
            })?;
        }
        credit.pay(new, old);
        Ok(())
    }

    /// Takes the budget's turn, and evicts from all shards until the write can be placed. The room
    /// that the write needs may change whenever its own shard is unlocked, so each round tries to
    /// place it anew.
    fn gather(&mut self, shard: &mut Locked<K, V>, stands: Stands<K, V>) -> Option<Admission> {
        let (store, hash) = (shard.store(), self.hash);
        let budget = store.status().budget();
        shard.tidy();
        // A pool may take another member's turn, so it must not be asked for room while this
        // member's turn is held.
        (self.loans_left, self.has_gathered) = (0, true);
        let _turn = shard.unlocked(hash, || budget.turn());
        let mut gathering = Gathering::new(store, self.metadata.now);
        let (mut credit, mut has_hope) = (budget.credit(), true);
        while stands(shard, self) {
            let missing = match self.place(shard, &mut credit) {
                Ok(admission) => return Some(admission),
                Err(Failure::Lacks(missing)) if has_hope => missing,
                Err(_) => return Some(self.discard(shard)),
            };
            shard.tidy();
            let is_parked = shard.find(hash, self.key()).map(|slot| shard.is_parked(slot));
            // The old weight of a pinned entry is counted among the pinned room already, so only
            // its growth must fit beside that.
            gathering.charge =
                if is_parked == Some(true) { missing } else { charge(self.metadata.weight) };
            let find = |shard: &Locked<K, V>| shard.find(hash, self.key.as_ref()?);
            let spared = (is_parked == Some(false)).then_some((store.shard_of(hash), &find as _));
            let enough = |credit: &mut Credit| credit.covers(missing);
            has_hope = shard
                .unlocked(hash, || gathering.step(spared, &mut credit, &mut self.deferred, enough));
        }
        None
    }

    /// Ends a write for which no room can be made. The value that it would have replaced is removed
    /// too. A value that has expired already counts as stored and then expired.
    fn discard(&mut self, shard: &mut Locked<K, V>) -> Admission {
        let (Metadata { weight, now, deadline, .. }, gauges) = (self.metadata, shard.gauges());
        let budget = shard.store().status().budget();
        if let Some(slot) = shard.find(self.hash, self.key()) {
            let cause = shard.cause(slot, now, Cause::Replaced);
            shard.expel(slot, cause, &mut budget.credit(), &mut self.deferred);
        } else if self.kind == EventKind::Insert
            && shard.store().status().follows(self.hash, weight)
            && shard.is_weighted()
        {
            // The estimator learns the weight of the miss here. The `Gone` event below then tells
            // it that no policy could have kept the value.
            self.deferred.report(Event { now, ..Event::new(self.hash, EventKind::Insert, weight) });
        }
        shard.tidy();
        let (admission, count) = if charge(weight) > budget.capacity() {
            (Admission::TooHeavy, &gauges.too_heavy)
        } else if deadline.expiry <= now {
            self.cause = Some(Cause::Expired);
            gauges.departures[Cause::Expired as usize].count();
            (Admission::Stored, &gauges.admissions)
        } else {
            (Admission::AllPinned, &gauges.all_pinned)
        };
        if !admission.is_stored() {
            self.refuse(shard.store());
        }
        (self.kind, self.count) = (EventKind::Gone, count.count());
        admission
    }
}
