//! Removes expired entries that no one has asked for.
//!
//! There is no thread for this. `Expiry` keeps the time at which the next *sweep* is needed, and
//! the first call after that time claims the sweep. It does one bounded *slice* of the work. If
//! more is left, the sweep stays needed, and the next call does another slice.

use super::clock::Clock;
use super::deferred::Deferred;
use super::listener::is_nested;
use super::shards::Store;
use crate::shard::NEVER;
use crate::telemetry::Cause;

/// The most expired entries that one slice removes, and the most steps that it takes to find them.
const SLICE: usize = 128;
/// The most entries that a slice removes while it holds a shard's lock once, since other threads
/// wait for that lock.
const PER_LOCK: usize = 16;
/// The nanoseconds from a completed sweep to the next, at least, since each sweep looks at every
/// shard. It does not apply to a manual clock.
const PAUSE: u64 = 1_000_000;
/// The nanoseconds for which a shard keeps the memory of its expired entries. A busy cache has
/// loaded them again by then, and shrinking and growing back would take a third of its time. It
/// does not apply to a manual clock.
const GRACE: u64 = 100_000_000;

/// Whether this call should sweep. Calls made by a listener do not, or one outer call could end up
/// sweeping everything.
#[inline]
pub(super) fn is_needed<K, V>(store: &Store<K, V>, now: u64) -> bool {
    store.expiry().is_sweep_needed(now) && !is_nested()
}

/// Sweeps a slice, if a sweep is needed. The caller holds no lock.
#[inline]
pub(super) fn if_needed<K, V>(store: &Store<K, V>, now: u64) {
    #[cold]
    fn sweep<K, V>(store: &Store<K, V>, now: u64) {
        let mut deferred = Deferred::new();
        claim(store, now, &mut deferred);
        store.finish(deferred);
    }
    if is_needed(store, now) {
        sweep(store, now);
    }
}

/// Sweeps a slice, unless no sweep is needed or another caller has claimed it. Returns how many
/// entries it removed.
fn claim<K, V>(store: &Store<K, V>, now: u64, deferred: &mut Deferred<K, V>) -> usize {
    if store.expiry().claim_sweep(now) { slice(store, now, deferred).0 } else { 0 }
}

/// Sweeps on behalf of a write, since an expired entry in any shard frees capacity. It sweeps slice
/// after slice, until an entry that takes `charge` of the capacity fits or a slice finds nothing. A
/// listener's write sweeps only if its entry does not fit.
#[cold]
pub(super) fn make_room<K, V>(
    store: &Store<K, V>,
    charge: u64,
    now: u64,
    deferred: &mut Deferred<K, V>,
) {
    let budget = store.status().budget();
    let fits = || budget.used().saturating_add(charge) <= budget.capacity();
    if !(is_nested() && fits()) {
        while claim(store, now, deferred) > 0 && !fits() {}
    }
}

/// Takes out everything that has expired, a slice at a time.
pub(crate) fn all<K, V>(store: &Store<K, V>) {
    let (now @ 1.., mut finished) = (store.now(), false) else { return };
    let _shards = store.hold_shards();
    while !finished {
        let mut deferred = Deferred::new();
        finished = slice(store, now, &mut deferred).1;
        store.finish(deferred);
    }
    store.release_memory();
}

/// Sweeps one slice, and schedules the next sweep. Returns how many entries it removed, and whether
/// the sweep is complete.
pub(super) fn slice<K, V>(
    store: &Store<K, V>,
    now: u64,
    deferred: &mut Deferred<K, V>,
) -> (usize, bool) {
    let (status, mut steps, mut expired) = (store.status(), SLICE, 0);
    // A manual clock may never move again, so neither `PAUSE` nor `GRACE` applies to it.
    let is_real = matches!(status.clock(), Clock::System(_));
    // The first shard depends on the time, so that no shard is always the last. The sweep is
    // complete once a whole round has found no shard that needs it.
    let (mut at, mut passed, mut next) = ((now >> 16) as usize % store.shards(), 0, NEVER);
    while passed < store.shards() {
        let sweep_at = store.shards.at(at).counters().next_sweep();
        (passed, next) = if sweep_at > now { (passed + 1, next.min(sweep_at)) } else { (0, NEVER) };
        if sweep_at <= now {
            let (mut shard, mut credit) = (store.lock_at(at), status.budget().credit());
            let has_shrunk = shard.release_memory(now);
            let slots = &mut [0; PER_LOCK][..PER_LOCK.min(SLICE - expired)];
            for &slot in shard.expired(now, &mut steps, slots) {
                shard.expel(slot, Cause::Expired, &mut credit, deferred);
                expired += 1;
            }
            // Under a memory budget, memory that is kept would lower the capacity.
            if is_real && status.budget().governor().is_none() {
                shard.keep_memory(now.saturating_add(GRACE));
            }
            shard.tidy();
            if has_shrunk || steps == 0 || expired == SLICE {
                store.expiry().schedule_sweep(now);
                drop(credit);
                shard.hand_over();
                return (expired, false);
            }
        }
        at = (at + 1) % store.shards();
    }
    let pause = if is_real { PAUSE } else { 0 };
    store.expiry().schedule_sweep(next.max(now.saturating_add(pause)));
    (expired, true)
}
