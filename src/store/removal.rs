//! Removing entries on request: by key, all of them, or as many as a lower capacity requires.
//!
//! Removal by a predicate or by group is in `invalidation`.

use equivalent::Equivalent;

use super::deferred::Deferred;
use super::locked::Locked;
use super::memory::Governor;
use super::pending_load::PendingLoad;
use super::shards::Store;
use super::{resharding, room, sweep};
use crate::estimator::{Event, EventKind};
use crate::shard::{Shard, charge};
use crate::sync::{Finally, Relaxed};
use crate::telemetry::{Cause, Monitored};

/// Removes a key's entry from its locked shard. The caller must give the result to the listener.
pub(crate) fn remove_from<K, V, Q: Equivalent<K> + ?Sized>(
    shard: &mut Locked<K, V>,
    hash: u64,
    key: &Q,
    deferred: &mut Deferred<K, V>,
) -> Option<(K, V, Cause)> {
    let (store, slot) = (shard.store(), shard.find(hash, key));
    let weight = slot.map_or(0, |slot| shard.weight_of(slot));
    // The estimator is told even if there is no entry, since another policy that it simulates may
    // hold the key.
    if store.status().follows(hash, weight) {
        deferred.report(Event::new(hash, EventKind::Gone, weight));
    }
    let (slot, cause) = (slot?, shard.cause(slot?, store.now(), Cause::Removed));
    let entry = shard.remove(slot);
    store.status().budget().credit().earn(charge(weight));
    shard.measure();
    shard.gauges().departures[cause as usize].count();
    shard.tidy();
    Some((entry.key, entry.value, cause))
}

/// Removes a key, and returns its value unless that had expired.
pub(crate) fn remove<K, V: Clone, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    hash: u64,
    key: &Q,
) -> Option<V> {
    let mut deferred = Deferred::new();
    let mut shard = store.lock(hash);
    if !shard.pending().is_empty() {
        shard.pending().outdate(hash, key, None);
    }
    let removed = remove_from(&mut shard, hash, key, &mut deferred);
    drop(shard);
    store.finish(deferred);
    let value = removed.and_then(|(key, value, cause)| {
        if cause == Cause::Removed && !store.listener().exists() {
            return Some(value);
        }
        let copy = (cause == Cause::Removed).then(|| value.clone());
        store.listener().tell((key, value, cause));
        copy
    });
    sweep::if_needed(store, store.now());
    value
}

/// Removes every entry, and makes every pending load stale.
pub(crate) fn clear<K, V>(store: &Store<K, V>) {
    let (status, now) = (&**store.status(), store.now());
    // Every shard is emptied before any listener or destructor runs, since those may panic.
    let empty = |at| {
        let mut shard = store.lock_at(at);
        let (gauges, mut credit) = (shard.gauges(), status.budget().credit());
        shard.pending().all().for_each(PendingLoad::outdate);
        for (slot, _) in shard.iter() {
            credit.earn(charge(shard.weight_of(slot)));
            gauges.departures[shard.cause(slot, now, Cause::Cleared) as usize].count();
        }
        let old = shard.reset();
        shard.measure();
        shard.tidy_fully();
        old
    };
    let held = store.hold_shards();
    let emptied: Vec<_> = (0..store.shards()).map(empty).collect();
    drop(held);
    status.monitor().cleared(status);
    if store.keeps_departures() {
        emptied.into_iter().for_each(|shard| report_cleared(store, shard, now));
    }
}

/// Gives the listener the entries of a shard that has been taken out of the cache.
fn report_cleared<K, V>(store: &Store<K, V>, shard: Shard<K, V>, now: u64) {
    for (entry, deadline) in shard.into_entries() {
        let cause = if deadline <= now { Cause::Expired } else { Cause::Cleared };
        store.listener().tell((entry.key, entry.value, cause));
    }
}

/// A listener that wants refused values must see every value that the cache was given, so it also
/// gets the entries that are left when the cache is dropped.
impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        if self.listener().hears_refusals() {
            for at in 0..self.shards() {
                let shard = self.lock_at(at).reset();
                report_cleared(self, shard, self.now());
            }
        }
    }
}

/// Sets the capacity, or the memory budget of a cache that has one. Returns the evicted entries as
/// deferred work, for the caller to finish.
///
/// For a member of a pool it sets the member's ceiling instead, and the listener is told at once.
pub(crate) fn set_capacity<K, V>(store: &Store<K, V>, capacity: u64) -> Deferred<K, V> {
    let mut deferred = Deferred::new();
    let budget = store.status().budget();
    match (budget.loan(), budget.governor()) {
        (Some(loan), _) => {
            loan.set_ceiling(capacity);
            // Under a memory budget, the tuner's allowance of memory depends on the ceiling.
            budget.governor().inspect(|_| store.status().follow_capacity());
        }
        (None, Some(governor)) => set_memory(store, governor, capacity, &mut deferred),
        (None, None) => resize(store, || capacity, &mut deferred),
    }
    resharding::review(store);
    deferred
}

/// Sets a new memory budget, and moves the capacity to suit it. Each change of capacity also
/// changes the cache's own heap, so this takes a few rounds.
fn set_memory<K, V>(
    store: &Store<K, V>,
    governor: &Governor,
    limit: u64,
    deferred: &mut Deferred<K, V>,
) {
    governor.set_limit(limit);
    resize(store, || governor.goal(), deferred);
    resharding::review(store);
    for _ in 0..Governor::REVISIONS {
        if governor.better_goal().is_none() {
            break;
        }
        (0..store.shards()).for_each(|at| store.lock_at(at).compact());
        resize(store, || (governor.revise(), governor.goal()).1, deferred);
    }
}

/// Sets the capacity, gives the shards their new rules, and evicts what no longer fits. `capacity`
/// is called once this has the budget's turn.
fn resize<K, V>(
    store: &Store<K, V>,
    capacity: impl FnOnce() -> u64,
    deferred: &mut Deferred<K, V>,
) {
    let status = &**store.status();
    status.monitor().resize(status, |setting| {
        let _turn = status.budget().turn();
        status.budget().set_capacity(capacity());
        status.apply(setting);
        store.follow_rules();
        shrink(store, deferred);
    });
}

/// Evicts until the entries fit the capacity, and frees their memory. The caller has the budget's
/// turn.
fn shrink<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
    // The user's predicate for pins may panic. `must_shrink` then makes a later call go on.
    let mut is_cut_short = Finally(true, |&mut is| store.must_shrink.store(is, Relaxed));
    room::shrink(store, deferred);
    is_cut_short.0 = false;
    store.release_memory();
}

/// Goes on with a change of capacity that a panic has cut short.
#[inline]
pub(crate) fn resume_shrinking<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
    #[cold]
    fn resume<K, V>(store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
        let _turn = store.status().budget().turn();
        shrink(store, deferred);
    }
    if store.must_shrink.load(Relaxed) {
        resume(store, deferred);
    }
}
