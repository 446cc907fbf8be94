//! The one lookup: every request, be it of `get`, a loader or an engine, is a call of [`request`].

use std::borrow::Borrow;

use equivalent::Equivalent;

use super::deferred::Deferred;
use super::gauges::Hits;
use super::locked::Locked;
use super::shards::Store;
use super::sweep;
use crate::estimator::{Event, Kind};
use crate::shard::{Deadline, NEVER, Shard, Vacancy};
use crate::telemetry::{Cause, Monitored};

pub(crate) enum Answer<'a, K, V> {
    /// With whether the value is due for a refresh.
    Hit(V, bool),
    /// The shard is still locked, so that a loader can start before anything changes.
    Miss(Locked<'a, K, V>, Request),
    /// A miss after which users' code has run.
    Gone,
}

impl<K, V> Answer<'_, K, V> {
    /// Ends a miss, for a caller that starts nothing under the lock.
    #[inline(always)]
    pub(crate) fn unlock(self, store: &Store<K, V>) -> Option<(V, bool)> {
        match self {
            Self::Hit(value, is_old) => return Some((value, is_old)),
            Self::Miss(shard, request) => {
                drop(shard);
                request.report(store);
            }
            Self::Gone => {}
        }
        None
    }
}

/// A request that has been counted. The monitor may want it, once the lock is released.
#[must_use]
pub(crate) struct Request {
    hash: u64,
    kind: Kind,
    /// The count of its kind.
    count: u64,
    now: u64,
    /// A hit's weight, and when its entry expires.
    weight: u64,
    due: u64,
}

impl Request {
    #[inline(always)]
    fn hit<const EXTRAS: bool, K, V>(
        store: &Store<K, V>,
        shard: &Shard<K, V>,
        hits: &Hits,
        slot: u32,
        hash: u64,
        now: u64,
    ) -> Self {
        let (count, mut weight, mut due) = (hits.count.count(), 0, NEVER);
        if EXTRAS && shard.is_weighted() {
            weight = shard.weight_of(slot);
            hits.weight.add(weight);
        }
        if let Some(cost) = EXTRAS.then(|| shard.cost_of(slot)).flatten() {
            hits.cost.set((f64::from_bits(hits.cost.get()) + f64::from(cost)).to_bits());
        }
        if now != 0 && store.status().follows(hash, weight) {
            due = shard.deadline(slot).due;
        }
        Self { hash, kind: Kind::Served, count, now, weight, due }
    }

    #[inline(always)]
    pub(crate) fn miss<K, V>(shard: &mut Locked<K, V>, vacancy: &Vacancy, now: u64) -> Self {
        shard.miss(vacancy);
        let count = shard.gauges().misses.count();
        Self { hash: vacancy.hash(), kind: Kind::Missed, count, now, weight: 0, due: NEVER }
    }

    /// One that a store of the caller's has answered from an object of this weight. If that was
    /// stale, it is a miss that keeps its place.
    #[cfg(feature = "pingora")]
    pub(crate) fn found<K: Eq, V>(
        shard: &mut Locked<K, V>,
        hash: u64,
        key: &K,
        weight: u64,
        fresh: bool,
    ) -> Self {
        let (slot, gauges) = (shard.find(hash, key), shard.gauges());
        let weight = slot.map_or(weight, |slot| shard.weight_of(slot));
        let (count, total) = match fresh {
            true => (gauges.hits.count.count(), &gauges.hits.weight),
            false => (gauges.misses.count(), &gauges.weight_missed),
        };
        slot.inspect(|&slot| shard.hit(hash, slot, count));
        total.add(weight);
        Self { hash, kind: Kind::Served, count, now: 0, weight, due: NEVER }
    }

    /// The caller holds no lock.
    #[inline(always)]
    pub(crate) fn report<K, V>(self, store: &Store<K, V>) {
        let (status, Self { hash, kind, count, now, weight, due }) = (&**store.status(), self);
        let monitor = status.monitor();
        if monitor.wants(hash, count) || weight > 0 && monitor.wants_heavy(hash, weight) {
            monitor.observe(status, Event { hash, kind, weight, cost: 0.0, now, due }, count);
        }
    }

    /// The same, and a sweep if one is due.
    #[inline(always)]
    fn conclude<K, V>(self, store: &Store<K, V>) {
        let now = self.now;
        self.report(store);
        sweep::if_due(store, now);
    }
}

/// Counts a request, lets the policy see it, and hands the answer and the key to `then`. Only a loader
/// `refreshes`.
#[inline(always)]
pub(crate) fn request<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    store: &'a Store<K, V>,
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
) -> R {
    #[inline(never)]
    fn apart<'a, const EXTRAS: bool, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
        store: &'a Store<K, V>,
        hash: u64,
        key: B,
        refreshes: bool,
        then: impl FnOnce(Answer<'a, K, V>, B) -> R,
    ) -> R {
        match look_up::<EXTRAS, _, _, _>(store, hash, key.borrow(), refreshes) {
            Some(answer) => then(answer, key),
            None => apart::<true, _, _, _, _, _>(store, hash, key, refreshes, then),
        }
    }
    if store.has_extras() {
        return apart::<true, _, _, _, _, _>(store, hash, key, refreshes, then);
    }
    match only_count(store, hash, key.borrow()) {
        Some(value) => then(Answer::Hit(value, false), key),
        None => apart::<false, _, _, _, _, _>(store, hash, key, refreshes, then),
    }
}

/// A hit that changes nothing, in a shard that is only being read.
#[inline(always)]
fn only_count<K, V: Clone, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    hash: u64,
    key: &Q,
) -> Option<V> {
    let shard = store.lock_of(hash).try_read()?;
    let (entry, hits) = (shard.glance(hash, key)?, shard.counters());
    let count = hits.count.get() + 1;
    if !shard.is_fresh(entry, count) || store.has_extras() {
        return None;
    }
    let value = entry.value.clone();
    hits.count.set(count);
    drop(shard);
    Request { hash, kind: Kind::Served, count, now: 0, weight: 0, due: NEVER }.report(store);
    Some(value)
}

/// `None` if the store has extras by now, though the lookup is not made for `EXTRAS`.
///
/// The clock is read under the lock, so that no caller sees a value that another saw expired.
#[inline(always)]
fn look_up<'a, const EXTRAS: bool, K, V: Clone, Q: Equivalent<K> + ?Sized>(
    store: &'a Store<K, V>,
    hash: u64,
    key: &Q,
    refreshes: bool,
) -> Option<Answer<'a, K, V>> {
    let lock = store.approach(hash);
    let time = || if EXTRAS { Some(store.now()) } else { (!store.has_extras()).then_some(0) };
    if let Some(shard) = lock.try_read() {
        if let Ok((slot, entry)) = shard.probe(hash, key) {
            let (hits, now) = (shard.counters(), time()?);
            let count = hits.count.get() + 1;
            let changes = || {
                shard.is_expired(slot, now)
                    || store.expiry().idle_until(now).is_some()
                    || refreshes && is_old(store, &shard, slot, now)
            };
            if !(now != 0 && changes())
                && (shard.is_fresh(entry, count) || shard.try_hit(hash, slot, entry, count))
            {
                let value = entry.value.clone();
                let request = Request::hit::<EXTRAS, _, _>(store, &shard, hits, slot, hash, now);
                drop(shard);
                request.conclude(store);
                return Some(Answer::Hit(value, false));
            }
        }
    }

    let shard = lock.read();
    let (found, hits, now) = (shard.probe(hash, key), &shard.counters().hits, time()?);
    let (slot, entry) = match found {
        Ok(found) => found,
        Err(vacancy) => {
            let mut shard = Locked::new(store, shard);
            let request = Request::miss(&mut shard, &vacancy, now);
            if !sweep::is_due(store, now) {
                return Some(Answer::Miss(shard, request));
            }
            drop(shard);
            request.conclude(store);
            return Some(Answer::Gone);
        }
    };
    if now != 0 && shard.is_expired(slot, now) {
        expire(Locked::new(store, shard), slot, hash, now);
        return Some(Answer::Gone);
    }
    let value = entry.value.clone();
    let is_old = now != 0 && refreshes && is_old(store, &shard, slot, now);
    let idle_until = if now != 0 { store.expiry().idle_until(now) } else { None };
    let mut request = Request::hit::<EXTRAS, _, _>(store, &shard, hits, slot, hash, now);
    let is_done =
        shard.is_fresh(entry, request.count) || shard.try_hit(hash, slot, entry, request.count);
    if is_done && idle_until.is_none() {
        shard.count_read();
    } else {
        let mut shard = Locked::new(store, shard);
        if !is_done {
            shard.hit(hash, slot, request.count);
        }
        if let Some(until) = idle_until {
            let deadline = shard.deadline(slot);
            request.due = until.min(deadline.latest).max(deadline.due);
            shard.set_deadline(slot, &Deadline { due: request.due, ..deadline }, now);
        }
    }
    request.conclude(store);
    Some(Answer::Hit(value, is_old))
}

/// Whether an entry is due for a refresh.
#[inline]
fn is_old<K, V>(store: &Store<K, V>, shard: &Shard<K, V>, slot: u32, now: u64) -> bool {
    store.expiry().lifetimes().to_refresh != NEVER && shard.deadline(slot).refresh <= now
}

/// Ends a request that found its entry expired.
#[cold]
fn expire<K, V>(shard: Locked<K, V>, slot: u32, hash: u64, now: u64) {
    let (store, mut deferred) = (shard.store(), Deferred::new());
    let request = {
        let mut shard = shard;
        shard.expel(slot, Cause::Expired, &mut store.status().budget().credit(), &mut deferred);
        shard.tidy();
        let vacancy = shard.vacancy(hash);
        Request::miss(&mut shard, &vacancy, now)
    };
    store.finish(deferred);
    request.conclude(store);
}

/// A request with nothing to follow a miss.
#[inline]
pub(crate) fn get<K, V: Clone, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    hash: u64,
    key: &Q,
) -> Option<V> {
    request::<_, _, Q, _, _>(
        store,
        hash,
        key,
        false,
        #[inline(always)]
        |answer, _| answer.unlock(store).map(|(value, _)| value),
    )
}

/// The slot and the value of a key, unless it has expired. This is no request.
#[inline]
pub(crate) fn peek<'a, K, V, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    shard: &'a Shard<K, V>,
    hash: u64,
    key: &Q,
) -> Option<(u32, &'a V)> {
    let (slot, entry) = shard.probe(hash, key).ok()?;
    (!shard.is_expired(slot, store.now())).then_some((slot, &entry.value))
}
