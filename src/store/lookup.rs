//! Looking a key up. A *request* is a lookup that counts as a hit or a miss and that the policy
//! sees. `get` and loaders make theirs through [`request`], whereas [`peek`] leaves no trace. An
//! engine whose objects expire counts its requests by itself.
//!
//! [`look_up`] can serve any request. The other paths are shortcuts, each of which serves only the
//! routine cases and passes the rest on:
//!
//! | Path | Lock | Serves |
//! |---|---|---|
//! | [`request`] itself | Open | A hit that leaves its entry as it is, with no extras |
//! | [`under_open_lock`] | Open | Other hits that readers can make side by side |
//! | [`under_mutex_plain`] | Mutex | Routine hits and misses, with no extras |
//! | [`under_mutex_with_extras`] | Mutex | The same, with weights and deadlines |
//!
//! A shard's lock is *open* while the shard has only been read lately, and readers then enter
//! without its mutex. A cache has *extras* if its entries may have weights, costs, pins, groups or
//! deadlines. The *monitor* gets a sample of the requests for the tuner, once the lock is released.
//!
//! Each `now` is the cache's time in nanoseconds, or 0 if nothing in the cache can expire.

use std::borrow::Borrow;

use equivalent::Equivalent;

use super::deferred::Deferred;
use super::gauges::{Gauges, Hits};
use super::locked::Locked;
use super::shards::{ShardLock, ShardState, Store};
use super::{resharding, sweep};
use crate::estimator::{Event, EventKind};
use crate::shard::{Deadline, NEVER, Shard, Sighting, Vacancy, WARMING};
use crate::sync::StripeGuard;
use crate::telemetry::{Cause, Monitored};

/// One hit in this many tries to open its shard's lock. Trying more often would not pay, since
/// closing the lock costs a cache miss for each stripe of readers.
///
/// Every warming hit (one in [`WARMING`], which updates the eviction order even for an entry that
/// was just used) is also such a hit, so the fast paths need only one test for both.
const OPENING: u64 = if cfg!(checache_loom) { 1 } else { WARMING };

/// The result of a [`request`].
pub(crate) enum Answer<'a, K, V> {
    /// The value, and whether it needs a refresh.
    Hit(V, bool),
    /// A miss. The shard is still locked, so that a loader can start before anything changes. The
    /// [`Request`] is to be reported after the lock is released.
    Miss(Locked<'a, K, V>, Request),
    /// A miss that has been reported already. The lock was released to deal with expired entries,
    /// so the user's code may have run and the key may have a value again.
    ReportedMiss,
}

impl<K, V> Answer<'_, K, V> {
    /// Releases the lock after a miss and reports the miss, for a caller that starts no load. After
    /// a hit, returns the value and whether it needs a refresh.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn unlock(self) -> Option<(V, bool)> {
        match self {
            Self::Hit(value, needs_refresh) => return Some((value, needs_refresh)),
            Self::Miss(shard, request) => {
                let store = shard.store();
                drop(shard);
                request.report(store);
            }
            Self::ReportedMiss => {}
        }
        None
    }
}

/// A request that has been counted, and is to be offered to the monitor once the lock is released.
#[must_use]
pub(crate) struct Request {
    hash: u64,
    kind: EventKind,
    /// The count of hits, or of misses, in the request's shard or stripe, including this request.
    count: u64,
    now: u64,
    /// The weight, cost and time to live of the entry that was hit. See [`Event`].
    weight: u64,
    cost: f32,
    to_live: u64,
}

/// The time to live in nanoseconds that the monitor is told for a hit: what a reload of the entry
/// would get. If entries have their own times to live, that is not known, and the time that this
/// entry has left stands in for it.
#[cold]
fn time_to_live<K, V>(store: &Store<K, V>, hash: u64, deadline: &Deadline, now: u64) -> u64 {
    match deadline.chosen.is_some() || store.hooks().lifetime.is_some() {
        true => store.expiry().time_left(deadline, now),
        false => store.shortening(hash).apply(store.expiry().lifetimes().to_live),
    }
}

impl Request {
    #[inline]
    fn new(hash: u64, kind: EventKind, count: u64, now: u64) -> Self {
        Self { hash, kind, count, now, weight: 0, cost: 0.0, to_live: NEVER }
    }

    /// Counts a hit in `hits`, with its entry's weight and cost.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hit<K, V>(
        store: &Store<K, V>,
        shard: &Shard<K, V>,
        hits: &Hits,
        slot: u32,
        hash: u64,
        now: u64,
    ) -> Self {
        let mut request = Self::new(hash, EventKind::Served, hits.count.count(), now);
        if shard.is_weighted() {
            request.weight = shard.weight_of(slot);
            hits.weight.add(shard.declared(request.weight));
        }
        if let Some(cost) = shard.cost_of(slot) {
            request.cost = cost;
            hits.cost.set((f64::from_bits(hits.cost.get()) + f64::from(cost)).to_bits());
        }
        if now != 0 && store.status().follows(hash, request.weight) {
            request.to_live = time_to_live(store, hash, &shard.deadline(slot), now);
        }
        request
    }

    /// Counts a miss, and lets the shard's policy see it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn miss<K, V>(shard: &mut Locked<K, V>, vacancy: &Vacancy, now: u64) -> Self {
        shard.miss(vacancy);
        Self::new(vacancy.hash(), EventKind::Missed, shard.gauges().misses.count(), now)
    }

    /// Gives the request to the monitor, if the monitor wants it. The caller holds no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn report<K, V>(&self, store: &Store<K, V>) {
        let &Self { hash, kind, count, now, weight, cost, to_live } = self;
        let (status, monitor) = (&**store.status(), store.status().monitor());
        if monitor.wants(hash, count) || weight > 0 && monitor.wants_heavy(hash, weight) {
            monitor.observe(status, Event { hash, kind, weight, cost, now, to_live }, count);
        }
    }

    /// Reports the request, and then sweeps for expired entries if that is needed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn conclude<K, V>(self, store: &Store<K, V>) {
        let now = self.now;
        self.report(store);
        sweep::if_needed(store, now);
    }
}

/// Looks a key up, counts the request, lets the policy see it, and hands the answer and the key to
/// `then`. `refreshes` says that the caller is a loader, and so wants to know if the value needs a
/// refresh.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn request<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    store: &'a Store<K, V>,
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
) -> R {
    let lock = store.lock_of(hash);
    let Some(shard) = lock.try_read() else {
        return match store.has_extras() {
            false => under_mutex_plain(store, lock, hash, key, refreshes, then),
            true => under_mutex_with_extras(store, lock, hash, key, refreshes, then),
        };
    };
    // Most hits on a shard that is only being read change nothing but the count of hits.
    let found = if store.has_extras() { None } else { shard.glance(hash, key.borrow()) };
    let (hits, count) = (shard.counters(), shard.counters().count.get() + 1);
    let value = match found {
        Some(entry) if shard.hit_changes_nothing(entry, count) => entry.value.clone(),
        _ => return under_open_lock(store, hash, key, refreshes, then, shard),
    };
    hits.count.set(count);
    drop(shard);
    Request::new(hash, EventKind::Served, count, 0).report(store);
    then(Answer::Hit(value, false), key)
}

/// A request under an open lock, where readers can make most hits side by side. Any other request
/// starts again under the mutex.
///
/// The guard is the last parameter, so that a panic releases it before the key is dropped.
#[inline(never)]
fn under_open_lock<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    store: &'a Store<K, V>,
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
    shard: StripeGuard<ShardState<K, V>, Gauges, Hits>,
) -> R {
    if let Ok((slot, entry)) = shard.probe(hash, key.borrow()) {
        let (hits, now) = (shard.counters(), store.now());
        let count = hits.count.get() + 1;
        let is_past_its_time =
            || shard.is_expired(slot, now) || refreshes && needs_refresh(store, &shard, slot, now);
        if !(now != 0 && is_past_its_time())
            && (shard.hit_changes_nothing(entry, count) || shard.try_hit(slot, count))
        {
            let value = entry.value.clone();
            let request = Request::hit(store, &shard, hits, slot, hash, now);
            drop(shard);
            request.conclude(store);
            return then(Answer::Hit(value, false), key);
        }
    }
    drop(shard);
    under_mutex_with_extras(store, store.lock_of(hash), hash, key, refreshes, then)
}

/// A request under the shard's mutex, in a cache with no [extras](Store::has_extras). It serves
/// routine hits and misses, and leaves any other request to [`look_up`].
#[inline(never)]
fn under_mutex_plain<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    store: &'a Store<K, V>,
    lock: &'a ShardLock<K, V>,
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
) -> R {
    lock.label().prefetch(hash);
    let mut shard = Locked::new(store, lock);
    if !store.has_extras() {
        let gauges = shard.gauges();
        match shard.probe(hash, key.borrow()) {
            Ok((slot, entry)) => {
                let count = gauges.hits.count.get() + 1;
                if count % OPENING != 0 {
                    let value = entry.value.clone();
                    gauges.hits.count.set(count);
                    if !shard.is_in_this_tick(entry) {
                        shard.hit(hash, slot, count);
                    }
                    drop(shard);
                    Request::new(hash, EventKind::Served, count, 0).report(store);
                    return then(Answer::Hit(value, false), key);
                }
            }
            Err(vacancy) => {
                if shard.is_up_to_date_for(hash) {
                    let request = Request::miss(&mut shard, &vacancy, 0);
                    return then(Answer::Miss(shard, request), key);
                }
            }
        }
    }
    in_general(hash, key, refreshes, then, shard)
}

/// Like [`under_mutex_plain`], in a cache that may have extras. A hit also counts its entry's
/// weight and checks its deadline.
#[inline(never)]
fn under_mutex_with_extras<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    store: &'a Store<K, V>,
    lock: &'a ShardLock<K, V>,
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
) -> R {
    lock.label().prefetch(hash);
    let mut shard = Locked::new(store, lock);
    if let Some(now) = store.time_of_routine_request() {
        let (gauges, monitor) = (shard.gauges(), store.status().monitor());
        match shard.probe_near(hash, key.borrow()) {
            Some(Ok(Sighting { slot, entry, weight, worth })) => {
                let count = gauges.hits.count.get() + 1;
                if count % OPENING != 0
                    && !monitor.draws(hash, count)
                    && !monitor.may_sample(hash, weight)
                    && (now == 0 || shard.is_surely_live(slot, now))
                {
                    let value = entry.value.clone();
                    gauges.hits.count.set(count);
                    gauges.hits.weight.add(shard.declared(weight));
                    if !shard.is_in_this_tick(entry) {
                        shard.hit_near(hash, slot, worth);
                    }
                    drop(shard);
                    return then(Answer::Hit(value, false), key);
                }
            }
            Some(Err(vacancy)) if shard.is_up_to_date_for(hash) => {
                let request = Request::miss(&mut shard, &vacancy, now);
                return then(Answer::Miss(shard, request), key);
            }
            _ => {}
        }
    }
    in_general(hash, key, refreshes, then, shard)
}

/// Hands a request to [`look_up`], out of line. The guard is the last parameter, so that a panic
/// releases it before the key is dropped.
#[cold]
#[inline(never)]
fn in_general<'a, K, V: Clone, Q: Equivalent<K> + ?Sized, B: Borrow<Q>, R>(
    hash: u64,
    key: B,
    refreshes: bool,
    then: impl FnOnce(Answer<'a, K, V>, B) -> R,
    shard: Locked<'a, K, V>,
) -> R {
    then(look_up(shard, hash, key.borrow(), refreshes), key)
}

/// Serves any request. `shard` may no longer be the key's shard, if the number of shards has
/// changed.
///
/// The clock is read under the lock, so that no caller sees a value that another saw expired.
#[inline(never)]
fn look_up<'a, K, V: Clone, Q: Equivalent<K> + ?Sized>(
    mut shard: Locked<'a, K, V>,
    hash: u64,
    key: &Q,
    refreshes: bool,
) -> Answer<'a, K, V> {
    shard.follow_key(hash);
    let (store, hits) = (shard.store(), &shard.gauges().hits);
    let now = store.now();
    let (slot, entry) = match shard.probe(hash, key) {
        Ok(found) => found,
        Err(vacancy) => {
            shard.follow_rules();
            let request = Request::miss(&mut shard, &vacancy, now);
            if !sweep::is_needed(store, now) {
                return Answer::Miss(shard, request);
            }
            drop(shard);
            request.conclude(store);
            return Answer::ReportedMiss;
        }
    };
    if shard.is_expired(slot, now) {
        expire(shard, slot, hash, now);
        return Answer::ReportedMiss;
    }
    let value = entry.value.clone();
    let wants_refresh = now != 0 && refreshes && needs_refresh(store, &shard, slot, now);
    let request = Request::hit(store, &shard, hits, slot, hash, now);
    let count = request.count;
    if !shard.hit_changes_nothing(entry, count) {
        shard.hit(hash, slot, count);
    }
    let to_idle = store.expiry().lifetimes().to_idle;
    if to_idle != NEVER {
        let deadline = shard.deadline(slot).after_use(now, to_idle);
        shard.set_deadline(slot, &deadline);
    }
    if count % OPENING == 0 {
        shard.try_open();
        // It is mostly writes that review the number of shards, so a cache that has had few writes
        // may still have only its first shard.
        if count % resharding::HITS_PER_REVIEW == 0 && store.shards() == 1 {
            resharding::review(store);
        }
    } else {
        drop(shard)
    }
    request.conclude(store);
    Answer::Hit(value, wants_refresh)
}

/// Whether an entry's refresh time has come.
#[inline]
fn needs_refresh<K, V>(store: &Store<K, V>, shard: &Shard<K, V>, slot: u32, now: u64) -> bool {
    store.expiry().lifetimes().to_refresh != NEVER && shard.deadline(slot).refresh <= now
}

/// Ends a request that found its entry expired: removes the entry, and counts a miss.
#[cold]
fn expire<K, V>(shard: Locked<K, V>, slot: u32, hash: u64, now: u64) {
    let (store, mut deferred) = (shard.store(), Deferred::new());
    let request = {
        let mut shard = shard;
        shard.follow_rules();
        shard.expel(slot, Cause::Expired, &mut store.status().budget().credit(), &mut deferred);
        shard.tidy();
        let vacancy = shard.vacancy(hash);
        Request::miss(&mut shard, &vacancy, now)
    };
    store.finish(deferred);
    request.conclude(store);
}

/// A request from a caller that loads nothing after a miss.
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
        #[cfg_attr(not(debug_assertions), inline(always))]
        |answer, _| answer.unlock().map(|(value, _)| value),
    )
}

/// The slot and the value of a key, unless its entry has expired. Nothing is counted, and the
/// policy does not see the lookup.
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
