//! Takes expired entries out unasked, a bounded slice for each call.

use super::clock::Clock;
use super::deferred::Deferred;
use super::listener::is_nested;
use super::shards::Store;
use crate::shard::NEVER;
use crate::telemetry::Cause;

/// The most entries that one call expires for others, and the most steps that it takes to find them.
const SLICE: usize = 128;
/// The most that it expires in one turn with a shard, since others wait for that.
const TURN: usize = 16;
/// Nanoseconds of the system's clock between sweeps that found the time to finish. Each looks at
/// every shard.
const PAUSE: u64 = 1_000_000;
/// Nanoseconds of the system's clock for which a shard keeps the memory of what has expired. A busy
/// cache loads it again by then, and shrinking and growing back would take a third of its time.
const GRACE: u64 = 100_000_000;

/// Whether this call should sweep. A listener's calls do not, or one call could sweep everything.
#[inline]
pub(super) fn is_due<K, V>(store: &Store<K, V>, now: u64) -> bool {
    store.expiry().is_sweep_due(now) && !is_nested()
}

/// The caller holds no lock.
#[inline]
pub(super) fn if_due<K, V>(store: &Store<K, V>, now: u64) {
    #[cold]
    fn sweep<K, V>(store: &Store<K, V>, now: u64) {
        let mut deferred = Deferred::new();
        claim(store, now, &mut deferred);
        store.finish(deferred);
    }
    if is_due(store, now) {
        sweep(store, now);
    }
}

/// Sweeps a slice, unless another caller does. Returns how many entries had expired.
fn claim<K, V>(store: &Store<K, V>, now: u64, deferred: &mut Deferred<K, V>) -> usize {
    if store.expiry().claim_sweep(now) { slice(store, now, deferred).0 } else { 0 }
}

/// What has expired is room, in any shard. A write sweeps on while that frees the room it needs.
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
        store.locks().iter().for_each(|lock| lock.let_waiters_in());
    }
    store.release_memory();
}

/// Returns how many entries had expired, and whether that was all of them.
pub(super) fn slice<K, V>(
    store: &Store<K, V>,
    now: u64,
    deferred: &mut Deferred<K, V>,
) -> (usize, bool) {
    let (status, mut steps, mut expired) = (store.status(), SLICE, 0);
    // A manual clock may never move again, so nothing waits for it.
    let is_real = matches!(status.clock(), Clock::System(_));
    // No shard is always the last. The sweep is over once a whole round has found none due.
    let (mut at, mut passed, mut next) = ((now >> 16) as usize % store.shards(), 0, NEVER);
    while passed < store.shards() {
        let due = store.shards.at(at).counters().next_due();
        (passed, next) = if due > now { (passed + 1, next.min(due)) } else { (0, NEVER) };
        if due <= now {
            let (mut shard, mut credit) = (store.lock_at(at), status.budget().credit());
            let has_shrunk = shard.release_memory(now);
            let slots = &mut [0; TURN][..TURN.min(SLICE - expired)];
            for &slot in shard.expired(now, &mut steps, slots) {
                shard.expel(slot, Cause::Expired, &mut credit, deferred);
                expired += 1;
            }
            // Under a memory budget, memory that is kept would be taken from the capacity.
            if is_real && status.budget().governor().is_none() {
                shard.keep_memory(now.saturating_add(GRACE));
            }
            shard.tidy();
            if has_shrunk || steps == 0 || expired == SLICE {
                store.expiry().expect(now);
                return (expired, false);
            }
        }
        at = (at + 1) % store.shards();
    }
    let pause = if is_real { PAUSE } else { 0 };
    store.expiry().expect(next.max(now.saturating_add(pause)));
    (expired, true)
}
