//! Placing a write under its shard's lock, in the common case: there is free room, or the shard can
//! evict enough of its own entries.
//!
//! *Room* is capacity, in the weigher's unit, and an entry's *charge* is the room that it takes.
//! Any other case ends in a [`Failure`], which the code in `rare` deals with.

use super::{Admission, Write};
use crate::estimator::EventKind;
use crate::shard::{Metadata, Part, Vacancy, charge};
use crate::store::budget::Credit;
use crate::store::locked::Locked;
use crate::store::{pins, room};
use crate::telemetry::Cause;

/// Why a write could not be placed yet.
#[derive(Clone, Copy)]
pub(super) enum Failure {
    /// No eviction could help: the value has expired already, or is heavier than the cache.
    InVain,
    /// The write needs this much room, and must gather it from all shards.
    Lacks(u64),
    /// The write needs this much room, and the cache's pool may have it.
    MayGrow(u64),
}

impl<K: Eq, V> Write<K, V> {
    /// Tries to store the value, paying out of `credit`, the free room and the shard's own victims.
    /// A try that fails may have evicted entries, whose charge is then in `credit`.
    #[inline(always)]
    pub(super) fn place(
        &mut self,
        shard: &mut Locked<K, V>,
        credit: &mut Credit,
    ) -> Result<Admission, Failure> {
        let store = shard.store();
        if store.pinned().is_some() {
            pins::recheck(shard, pins::RECHECKS);
        }
        if store.status().shape().costed {
            self.metadata.cost = shard.known_cost(self.metadata.cost);
        }
        credit.take_spare();
        let slot = match shard.locate(self.hash, self.key()) {
            Ok(slot) => Some(self.replace(shard, slot, credit)?),
            Err(vacancy) => self.add(shard, &vacancy, credit)?,
        };
        let Some(slot) = slot else {
            self.count = shard.gauges().not_qualified.count();
            self.refuse(store);
            return Ok(Admission::NotQualified);
        };
        let Metadata { weight, deadline, .. } = self.metadata;
        shard.set_deadline(slot, &deadline);
        if let Some(fingerprint) = self.group {
            shard.set_group(slot, fingerprint);
        }
        if self.is_pinned {
            shard.park(slot);
        } else if store.pinned().is_some() && shard.is_parked(slot) {
            shard.unpark(slot);
        }
        if shard.is_weighted() {
            shard.gauges().weight_written.add(shard.declared(weight).saturating_sub(self.written));
            if shard.is_full() {
                credit.keep_spare();
            }
        }
        shard.measure();
        shard.tidy();
        Ok(Admission::Stored)
    }

    /// Adds an entry for an absent key and returns its slot, or `None` if the policy refuses the
    /// key. If entries must be evicted, the new entry takes the slot of the last victim.
    #[inline(always)]
    fn add(
        &mut self,
        shard: &mut Locked<K, V>,
        vacancy: &Vacancy,
        credit: &mut Credit,
    ) -> Result<Option<u32>, Failure> {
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
                    gauges.weight_missed.add(shard.declared(weight));
                }
                shard.qualifies(vacancy, needed).then_some(Part::Main)
            }
        };
        if !has_room && self.is_in_vain(shard) {
            return Err(Failure::InVain);
        }
        let Some(part) = shard.part_to_enter(qualified, needed, has_room) else { return Ok(None) };
        self.part = Some(part);
        if !has_room && !room::can_pay(shard, needed) {
            return Err(Failure::Lacks(needed));
        }
        let (mut victim, mut freed) = (None, 0);
        while !has_room && victim.is_none() {
            let found = room::victim(shard, part, needed, self.metadata.now);
            let (slot, cause) = found.ok_or(Failure::Lacks(needed))?;
            freed = charge(shard.weight_of(slot));
            match credit.covers(needed.saturating_sub(freed)) {
                true => victim = Some((slot, cause)),
                false => shard.expel(slot, cause, credit, &mut self.deferred),
            }
        }
        let (slot, old) =
            shard.insert(vacancy, victim.map(|it| it.0), part, self.take_pair(), &self.metadata);
        credit.pay(needed, freed);
        if let (Some(old), Some((_, cause))) = (old, victim) {
            gauges.departures[cause as usize].count();
            self.displace(shard, (old.key, old.value), cause);
        }
        self.count = gauges.admissions.count();
        Ok(Some(slot))
    }

    /// Gives the entry in `slot` the new key, value and metadata, and returns that slot.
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
        // A key whose entry has expired is absent, whether or not a sweep has come by.
        if cause == Cause::Expired && self.kind != EventKind::Forced && shard.is_weighted() {
            gauges.weight_missed.add(shard.declared(weight));
        }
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

    /// Whether to ask the cache's pool for room before evicting. A value that has expired already
    /// does not ask.
    #[inline]
    pub(super) fn may_grow(&self, shard: &Locked<K, V>) -> bool {
        let Metadata { now, deadline, .. } = self.metadata;
        shard.store().status().budget().may_grow() && self.loans_left > 0 && deadline.expiry > now
    }

    /// Whether evicting for this write would be useless: its value has expired already, or is
    /// heavier than the whole cache.
    #[inline]
    pub(super) fn is_in_vain(&self, shard: &Locked<K, V>) -> bool {
        let Metadata { weight, now, deadline, .. } = self.metadata;
        deadline.expiry <= now || charge(weight) > shard.store().status().budget().capacity()
    }
}
