//! The short form of the common write in a full cache with weights or deadlines: a new key takes
//! the room (the capacity) of a victim or two.
//!
//! A [`Displacement`] does what a [`Write`](super::Write) would, in half the instructions. Anything
//! unusual is left to the general write: a key that is present, a heavy entry, a shard that is
//! short or has expired entries, or a pool that may have room.

use super::plain::needs_one_victim;
use super::preparation::{Details, Prepared};
use crate::estimator::{Event, EventKind};
use crate::shard::{Part, Shard, Vacancy, charge};
use crate::store::gauges::Gauges;
use crate::store::{Locked, Store, resharding, room};
use crate::telemetry::{Cause, Monitored};

/// The victims of a short write, and what else is needed once the lock is released. A caller must
/// create it before taking any lock, so that even in a panic the victims are dropped after the lock
/// is released.
pub(crate) struct Displacement<K, V> {
    /// The victims, in the order that they left. The first two need no allocation.
    first: Option<(K, V)>,
    second: Option<(K, V)>,
    more: Vec<(K, V)>,
    /// The shard's count of admissions including this one, or 0 if the value was not placed.
    count: u64,
}

impl<K, V> Displacement<K, V> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new() -> Self {
        Self { first: None, second: None, more: Vec::new(), count: 0 }
    }

    /// Stores a pair whose key is absent, or gives the pair back if this is not the common case.
    /// The write must be one that [may be short](Prepared::may_be_short). [`Self::finish`] must
    /// follow either way, since entries may have been evicted even if the pair comes back.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn make(
        &mut self,
        shard: &mut Locked<K, V>,
        vacancy: &Vacancy,
        pair: (K, V),
        prepared: &Prepared,
    ) -> Result<(), (K, V)> {
        let meets_expiry =
            |it: &Details| shard.earliest_deadline().min(it.deadline.expiry) <= it.now;
        if prepared.details.as_ref().is_some_and(meets_expiry) {
            return Err(pair);
        }
        let (store, gauges, weight) = (shard.store(), shard.gauges(), prepared.weight);
        let placed = match shard.has_short_forms(weight) && !shard.samples_next_newcomer() {
            true => self.place::<true>(store, gauges, shard, vacancy, pair, weight),
            false => self.place_in_general(store, gauges, shard, vacancy.hash(), pair, weight),
        };
        let slot = placed.inspect_err(|_| give_up(shard))?;
        if prepared.details.is_some() || shard.has_deadlines() || shard.is_sparse() {
            complete(shard, slot, prepared.details());
        }
        Ok(())
    }

    /// [`Self::place`] without the shard's short forms, kept out of line. With no weights, a full
    /// cache needs exactly one victim, so the pair simply takes that victim's place.
    #[inline(never)]
    fn place_in_general(
        &mut self,
        store: &Store<K, V>,
        gauges: &Gauges,
        shard: &mut Shard<K, V>,
        hash: u64,
        pair: (K, V),
        weight: u64,
    ) -> Result<u32, (K, V)> {
        let vacancy = shard.vacancy(hash);
        if shard.is_weighted() || !needs_one_victim(store, shard) {
            return self.place::<false>(store, gauges, shard, &vacancy, pair, weight);
        }
        let (slot, victim) = shard.exchange(&vacancy, pair)?;
        self.keep(store, gauges, victim);
        self.count = gauges.admissions.count();
        Ok(slot)
    }

    /// Evicts entries until the pair fits, adds it, and returns its slot. `COUNTED` says that the
    /// shard [has short forms](Shard::has_short_forms) for this write, which are faster ways to
    /// evict and to add an entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn place<const COUNTED: bool>(
        &mut self,
        store: &Store<K, V>,
        gauges: &Gauges,
        shard: &mut Shard<K, V>,
        vacancy: &Vacancy,
        pair: (K, V),
        weight: u64,
    ) -> Result<u32, (K, V)> {
        let (needed, budget) = (charge(weight), store.status().budget());
        if !shard.stores_at_once(needed) || budget.may_grow() {
            return Err(pair);
        }
        let (quote, mut freed) = (budget.quote(), 0);
        let lacking = needed.saturating_sub(quote.room);
        let contents =
            |shard: &Shard<K, V>| if COUNTED { shard.counted_weight() } else { shard.weight() };
        let can_pay = || room::can_pay_easily(gauges, needed, contents(shard));
        if !(if COUNTED || shard.is_weighted() { can_pay() } else { shard.is_long() }) {
            return Err(pair);
        }
        if !COUNTED && shard.is_weighted() && shard.samples_next_insert() && lacking > 0 {
            room::compare_lengths(store, shard.len(), gauges);
            if !can_pay() {
                return Err(pair);
            }
        }
        let part = if COUNTED { Part::Main } else { shard.part_for_newcomer(vacancy, needed) };
        // With the short forms, the last victim stays in its slot until the new entry replaces it.
        let mut last = None;
        while freed < lacking {
            let found =
                if COUNTED || shard.has_short_forms(0) { shard.detach_found() } else { None };
            let victim = match found {
                Some(found) => {
                    freed += found.charge();
                    if COUNTED && freed >= lacking {
                        last = Some(found);
                        break;
                    }
                    shard.take_detached(found)
                }
                None => {
                    let Some((victim, charge)) = shard.evict(part, needed) else { break };
                    freed += charge;
                    victim
                }
            };
            self.keep(store, gauges, victim);
        }
        if last.is_some() {
            shard.fetch_next_victims();
        }
        if !quote.pay(needed, freed) {
            last.into_iter().for_each(|last| self.keep(store, gauges, shard.take_detached(last)));
            return Err(pair);
        }
        let (slot, victim) = match COUNTED {
            true => shard.admit_counted(vacancy, pair, weight, last),
            false => (shard.admit(vacancy, part, pair, weight), None),
        };
        if let Some(victim) = victim {
            self.keep(store, gauges, victim);
        }
        self.count = gauges.admissions.count();
        gauges.weight_displacing.add(shard.declared(weight));
        gauges.len.set(shard.len());
        gauges.weight.set(contents(shard));
        Ok(slot)
    }

    /// Counts a victim, and keeps it if it is for the listener or must be dropped under no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn keep(&mut self, store: &Store<K, V>, gauges: &Gauges, victim: (K, V)) {
        gauges.departures[Cause::Capacity as usize].count();
        if !store.keeps_departures() {
            return;
        }
        match (&mut self.first, &mut self.second) {
            (free @ None, _) | (_, free @ None) => _ = free.get_or_insert(victim),
            _ => self.more.push(victim),
        }
    }

    /// Tells the listener and the monitor. The caller holds no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn finish(&mut self, store: &Store<K, V>, hash: u64, prepared: &Prepared) {
        if self.first.is_some() {
            self.tell(store);
        }
        let (monitor, count) = (store.status().monitor(), self.count);
        if monitor.may_sample(hash, prepared.weight)
            || monitor.draws(hash, count)
            || count % resharding::WRITES_PER_REVIEW == 0
        {
            report(store, hash, count, prepared);
        }
    }

    /// Gives the victims to the listener, or drops them.
    #[inline]
    fn tell(&mut self, store: &Store<K, V>) {
        let tell = |(key, value)| store.listener().tell((key, value, Cause::Capacity));
        self.first.take().into_iter().for_each(tell);
        if let Some(second) = self.second.take() {
            std::iter::once(second).chain(self.more.drain(..)).for_each(tell);
        }
    }
}

/// Updates the gauges and tidies the shard after a short write that failed, but may have evicted
/// entries.
#[cold]
fn give_up<K, V>(shard: &mut Locked<K, V>) {
    shard.measure();
    shard.tidy();
}

/// Gives a new entry its deadline and its group, and tidies its shard.
#[inline(never)]
fn complete<K, V>(shard: &mut Locked<K, V>, slot: u32, details: &Details) {
    shard.set_deadline(slot, &details.deadline);
    if let Some(fingerprint) = details.group {
        shard.set_group(slot, fingerprint);
    }
    shard.tidy();
}

/// Tells the monitor of a value that was placed, if the monitor wants to know, and now and then
/// reviews the number of shards.
#[inline(never)]
fn report<K, V>(store: &Store<K, V>, hash: u64, count: u64, prepared: &Prepared) {
    let (status, weight) = (&**store.status(), prepared.weight);
    let Details { now, deadline, .. } = *prepared.details();
    if count > 0 && (status.monitor().wants(hash, count) || status.is_heavy(hash, weight)) {
        let to_live = store.expiry().time_left(&deadline, now);
        status.monitor().observe(
            status,
            Event { now, to_live, ..Event::new(hash, EventKind::Insert, weight) },
            count,
        );
    }
    if resharding::is_review_needed(store, count) {
        resharding::review(store);
    }
}
