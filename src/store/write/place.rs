//! A write under its shard's lock: it finds room, and takes its place.

use super::{Admission, Write};
use crate::estimator::Kind;
use crate::shard::{Metadata, Part, Vacancy, charge};
use crate::store::budget::Credit;
use crate::store::locked::Locked;
use crate::store::pins;
use crate::store::room::{self, Gathering};
use crate::telemetry::Cause;

/// Why a write has no place yet.
#[derive(Clone, Copy)]
pub(super) enum Failure {
    NotQualified,
    /// Evictions could not help it.
    InVain,
    /// It needs this much from other shards.
    Lacks(u64),
    /// It needs this much, and a pool may have it.
    MayGrow(u64),
}

type Placed = Result<Admission, Failure>;

impl<K: Eq, V> Write<K, V> {
    #[inline(always)]
    pub(super) fn place(&mut self, shard: &mut Locked<K, V>) -> Placed {
        let mut credit = shard.store().status().budget().credit();
        self.place_with(shard, &mut credit)
    }

    #[inline(always)]
    fn place_with(&mut self, shard: &mut Locked<K, V>, credit: &mut Credit) -> Placed {
        let store = shard.store();
        if store.pinned().is_some() {
            pins::recheck(shard, pins::RECHECKS);
        }
        if store.status().shape().costed {
            self.metadata.cost = shard.known_cost(self.metadata.cost);
        }
        if store.is_weighted() {
            credit.take_spare();
        }
        let slot = match shard.locate(self.hash, self.key()) {
            Ok(slot) => self.replace(shard, slot, credit),
            Err(vacancy) => self.add(shard, &vacancy, credit),
        }?;
        let Metadata { weight, deadline, .. } = self.metadata;
        shard.set_deadline(slot, &deadline);
        if self.is_pinned {
            shard.park(slot);
        } else if store.pinned().is_some() && shard.is_parked(slot) {
            shard.unpark(slot);
        }
        if shard.is_weighted() {
            shard.gauges().weight_written.add(weight - self.written.min(weight));
            if shard.is_full() {
                credit.keep_spare();
            }
        }
        shard.measure();
        shard.tidy();
        Ok(Admission::Stored)
    }

    /// Adds an entry for an absent key. The last victim leaves its slot to it.
    #[inline(always)]
    fn add(
        &mut self,
        shard: &mut Locked<K, V>,
        vacancy: &Vacancy,
        credit: &mut Credit,
    ) -> Result<u32, Failure> {
        let (weight, gauges) = (self.metadata.weight, shard.gauges());
        let needed = charge(weight);
        let has_room = credit.covers(needed);
        if !has_room && self.may_grow(shard) {
            return Err(Failure::MayGrow(needed));
        }
        let qualified = match self.part {
            Some(part) => Some(shard.part_for(part)),
            None => {
                if shard.is_weighted() {
                    gauges.weight_missed.add(weight);
                }
                shard.qualifies(vacancy, needed).then_some(Part::Main)
            }
        };
        if !has_room && self.is_in_vain(shard) {
            return Err(Failure::InVain);
        }
        let part = shard.part_to_enter(qualified, needed, has_room).ok_or(Failure::NotQualified)?;
        let victim = if has_room { None } else { Some(self.make_room(shard, part, credit)?) };
        let freed = victim.map(|(slot, _)| shard.weight_of(slot));
        let (slot, old) =
            shard.insert(vacancy, victim.map(|it| it.0), part, self.take_pair(), &self.metadata);
        credit.pay(needed, freed.map_or(0, charge));
        if let (Some(old), Some((_, cause))) = (old, victim) {
            gauges.departures[cause as usize].count();
            self.displace(shard, (old.key, old.value), cause);
        }
        self.count = gauges.admissions.count();
        Ok(slot)
    }

    /// Evicts until one more victim will do. Returns that victim.
    #[inline(always)]
    fn make_room(
        &mut self,
        shard: &mut Locked<K, V>,
        part: Part,
        credit: &mut Credit,
    ) -> Result<(u32, Cause), Failure> {
        let (needed, now) = (charge(self.metadata.weight), self.metadata.now);
        self.part = Some(part);
        room::can_pay(shard, needed).then_some(()).ok_or(Failure::Lacks(needed))?;
        loop {
            let victim = room::victim(shard, part, needed, now);
            let (slot, cause) = victim.ok_or(Failure::Lacks(needed))?;
            if credit.covers(needed.saturating_sub(charge(shard.weight_of(slot)))) {
                return Ok((slot, cause));
            }
            shard.expel(slot, cause, credit, &mut self.deferred);
        }
    }

    /// Replaces an entry where it stands.
    #[inline(always)]
    fn replace(
        &mut self,
        shard: &mut Locked<K, V>,
        slot: u32,
        credit: &mut Credit,
    ) -> Result<u32, Failure> {
        let (old, Metadata { weight, now, .. }) = (shard.weight_of(slot), self.metadata);
        if weight != old {
            self.reweigh(shard, slot, credit)?;
        }
        let (cause, gauges) = (shard.cause(slot, now, Cause::Replaced), shard.gauges());
        let pair =
            shard.replace(slot, self.take_pair(), Some(&self.metadata), gauges.admissions.get());
        self.displace(shard, pair, cause);
        if self.only_resizes {
            (self.written, self.count) = (old, 1);
        } else {
            gauges.departures[cause as usize].count();
            self.count = gauges.admissions.count();
        }
        Ok(slot)
    }

    #[inline]
    fn take_pair(&mut self) -> (K, V) {
        self.key.take().zip(self.value.take()).expect("a write is placed once")
    }

    /// Keeps an entry that has left, for the listener or to be dropped under no lock.
    #[inline]
    fn displace(&mut self, shard: &Locked<K, V>, (key, value): (K, V), cause: Cause) {
        if shard.store().keeps_departures() {
            (self.key, self.value, self.cause) = (Some(key), Some(value), Some(cause));
        }
    }

    #[inline]
    fn may_grow(&self, shard: &Locked<K, V>) -> bool {
        let Metadata { now, deadline, .. } = self.metadata;
        shard.store().status().budget().may_grow() && self.loans_left > 0 && deadline.due > now
    }

    /// Asks the pool for room, and starts over.
    #[cold]
    pub(super) fn borrow(
        &mut self,
        shard: &mut Locked<K, V>,
        charge: u64,
        stands: &dyn Fn(&mut Locked<K, V>, &mut Self) -> bool,
    ) -> Option<Admission> {
        let lender = &shard.store().status().budget().loan()?.lender;
        let fits = shard.unlocked(|| lender.lend(charge, self.deferred.chores()));
        self.loans_left = if fits { self.loans_left - 1 } else { 0 };
        self.apply(shard, stands)
    }

    /// Whether evictions could not help it: it has no life, or it is heavier than the cache.
    #[inline]
    fn is_in_vain(&self, shard: &Locked<K, V>) -> bool {
        let Metadata { weight, now, deadline, .. } = self.metadata;
        deadline.due <= now || charge(weight) > shard.store().status().budget().capacity()
    }

    /// Settles the difference between an entry's old and new weight. Growth is paid for from the rest
    /// of its shard, if that can spare it.
    #[inline(never)]
    fn reweigh(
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
    #[cold]
    pub(super) fn gather(
        &mut self,
        shard: &mut Locked<K, V>,
        stands: &dyn Fn(&mut Locked<K, V>, &mut Self) -> bool,
    ) -> Option<Admission> {
        let (store, hash) = (shard.store(), self.hash);
        let budget = store.status().budget();
        shard.tidy();
        // A pool's lock comes before the turn.
        self.loans_left = 0;
        let _turn = shard.unlocked(|| budget.turn());
        let mut gathering = Gathering::new(store, self.metadata.now);
        let (mut credit, mut has_hope) = (budget.credit(), true);
        while stands(shard, self) {
            let missing = match self.place_with(shard, &mut credit) {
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
            has_hope =
                shard.unlocked(|| gathering.step(spared, &mut credit, &mut self.deferred, enough));
        }
        None
    }

    /// Ends a write for which no room can be made. The value that it would have replaced goes too.
    #[cold]
    pub(super) fn discard(&mut self, shard: &mut Locked<K, V>) -> Admission {
        let (Metadata { weight, now, deadline, .. }, gauges) = (self.metadata, shard.gauges());
        let budget = shard.store().status().budget();
        if let Some(slot) = shard.find(self.hash, self.key()) {
            let cause = shard.cause(slot, now, Cause::Replaced);
            shard.expel(slot, cause, &mut budget.credit(), &mut self.deferred);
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
        (self.kind, self.count) = (Kind::Gone, count.count());
        admission
    }
}
