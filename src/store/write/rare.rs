//! A write that needs more: room from a pool or from other shards, or room for an entry to grow.

use super::place::Failure;
use super::{Admission, Write};
use crate::estimator::{Event, Kind};
use crate::shard::{Metadata, charge};
use crate::store::budget::Credit;
use crate::store::locked::Locked;
use crate::store::room::{self, Gathering};
use crate::telemetry::Cause;

/// See [`Write::apply`].
type Stands<'a, K, V> = &'a dyn Fn(&mut Locked<K, V>, &mut Write<K, V>) -> bool;

impl<K: Eq, V> Write<K, V> {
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

    /// Settles the difference between an entry's old and new weight. Growth is paid for from the rest
    /// of its shard, if that can spare it.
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
            // If the key leaves meanwhile, the write is still owed its place.
            let part = *self.part.get_or_insert(shard.part_of(slot));
            // An entry that has expired could be its own victim.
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

    /// Gathers room from other shards. What it needs may change whenever it lets go of its own.
    fn gather(&mut self, shard: &mut Locked<K, V>, stands: Stands<K, V>) -> Option<Admission> {
        let (store, hash) = (shard.store(), self.hash);
        let budget = store.status().budget();
        shard.tidy();
        // A pool may take another member's turn, and so is not asked under this one's.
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
            // A pinned entry brings its own room.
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

    /// Ends a write for which no room can be made. The value that it would have replaced goes too.
    fn discard(&mut self, shard: &mut Locked<K, V>) -> Admission {
        let (Metadata { weight, now, deadline, .. }, gauges) = (self.metadata, shard.gauges());
        let budget = shard.store().status().budget();
        if let Some(slot) = shard.find(self.hash, self.key()) {
            let cause = shard.cause(slot, now, Cause::Replaced);
            shard.expel(slot, cause, &mut budget.credit(), &mut self.deferred);
        } else if self.kind == Kind::Insert
            && shard.store().status().follows(self.hash, weight)
            && shard.is_weighted()
        {
            // The model learns the weight of the miss, and then that no setting could have kept the value.
            self.deferred.report(Event { now, ..Event::new(self.hash, Kind::Insert, weight) });
        }
        shard.tidy();
        let (admission, count) = if charge(weight) > budget.capacity() {
            (Admission::TooHeavy, &gauges.too_heavy)
        } else if deadline.due <= now {
            self.cause = Some(Cause::Expired);
            gauges.departures[Cause::Expired as usize].count();
            (Admission::Stored, &gauges.admissions)
        } else {
            (Admission::AllPinned, &gauges.all_pinned)
        };
        if !admission.is_stored() {
            self.refuse(shard.store());
        }
        (self.kind, self.count) = (Kind::Gone, count.count());
        admission
    }
}
