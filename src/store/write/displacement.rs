//! The common write in a full cache with weights or deadlines: a new key takes the room of a victim or two.
//!
//! It does what a [`Write`](super::Write) would, in half the instructions. Anything unusual is left to that: a key that
//! is present, a heavy entry, a shard that is short or has expired entries, or a pool that may have room.

use super::Prepared;
use crate::estimator::{Event, Kind};
use crate::shard::{Entry, Metadata, Vacancy, charge};
use crate::store::{Deferred, Locked, Store, resharding, room};
use crate::telemetry::{Cause, Monitored};

/// What is left to do once the lock is released. It is made before any guard, so that on a panic too it is dropped
/// after them.
pub(crate) struct Displacement<K, V> {
    /// The victims, in the order that they left. The last gave its slot to the newcomer.
    first: Option<Entry<K, V>>,
    more: Deferred<K, V>,
    last: Option<Entry<K, V>>,
    /// The shard's count of admissions, or 0 if the value was not placed.
    count: u64,
}

impl<K, V> Displacement<K, V> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { first: None, more: Deferred::new(), last: None, count: 0 }
    }

    /// Places a pair whose key has this vacancy, or gives it back if this is not the common case. The store must
    /// [have short writes](Store::has_short_writes), and [`Self::finish`] must follow either way.
    #[inline(always)]
    pub(crate) fn make(
        &mut self,
        shard: &mut Locked<K, V>,
        vacancy: &Vacancy,
        pair: (K, V),
        prepared: &Prepared,
    ) -> Result<(), (K, V)> {
        let (store, gauges, Metadata { weight, now, deadline, .. }) =
            (shard.store(), shard.gauges(), prepared.metadata);
        let (budget, needed, is_weighted) =
            (store.status().budget(), charge(weight), shard.is_weighted());
        let can_pay =
            if is_weighted { room::can_pay_easily(shard, needed) } else { shard.is_long() };
        if !(can_pay && shard.stores_at_once(needed))
            || budget.may_grow()
            || shard.next_due().min(deadline.due) <= now
        {
            return Err(pair);
        }
        let mut credit = budget.credit();
        let spare = is_weighted.then(|| credit.take_spare());
        let (part, mut victim, mut freed) = (shard.part_for_newcomer(vacancy, needed), None, 0);
        while !credit.covers(needed.saturating_sub(freed)) {
            match victim {
                Some(slot) if self.first.is_none() => {
                    self.first = Some(shard.remove(slot));
                    gauges.departures[Cause::Capacity as usize].count();
                    credit.earn(freed);
                }
                Some(slot) => shard.expel(slot, Cause::Capacity, &mut credit, &mut self.more),
                None => {}
            }
            victim = shard.common_victim(part, needed);
            let Some(slot) = victim else {
                shard.measure();
                shard.tidy();
                return Err(pair);
            };
            freed = charge(shard.weight_of(slot));
        }
        let slot;
        (slot, self.last) = shard.common_insert(vacancy, victim, part, pair, weight);
        credit.pay(needed, freed);
        gauges.departures[Cause::Capacity as usize].add(victim.is_some().into());
        self.count = gauges.admissions.count();
        if let Some(fingerprint) = prepared.group {
            shard.set_group(slot, fingerprint);
        }
        if let Some(spare) = spare {
            gauges.weight_missed.add(weight);
            gauges.weight_written.add(weight);
            credit.keep_spare(spare);
        }
        gauges.len.set(shard.len());
        gauges.weight.set(shard.weight());
        shard.set_deadline(slot, &deadline);
        if now != 0 || shard.is_sparse() {
            shard.tidy();
        }
        Ok(())
    }

    /// Tells the listener and the monitor. The caller holds no lock.
    #[inline(always)]
    pub(crate) fn finish(self, store: &Store<K, V>, hash: u64, prepared: &Prepared) {
        let (status, Self { first, more, last, count }) = (&**store.status(), self);
        if store.keeps_departures() {
            let tell = |victim: Entry<K, V>| {
                store.listener().tell((victim.key, victim.value, Cause::Capacity))
            };
            first.map(tell);
            if !more.is_empty() {
                store.finish(more);
            }
            last.map(tell);
        }
        let Metadata { weight, now, deadline, .. } = prepared.metadata;
        if (status.monitor().wants(hash, count) || status.is_heavy(hash, weight)) && count > 0 {
            let to_live = store.expiry().time_left(&deadline, now);
            status.monitor().observe(
                status,
                Event { now, to_live, ..Event::new(hash, Kind::Insert, weight) },
                count,
            );
        }
        if count % resharding::WRITES_PER_REVIEW == 0 && count > 0 {
            resharding::review(store);
        }
    }
}
