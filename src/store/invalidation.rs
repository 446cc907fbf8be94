//! Removing the entries that match a predicate, and stopping the loads that would bring them back.
//!
//! Each call goes through one shard after another. It first *stops* the pending loads that it must:
//! they become stale, so their values are not stored. It then removes entries a slice at a time,
//! and releases the lock between slices so that other calls go on.
//!
//! A listener that panics must not leave invalid entries behind, so its panic is passed on only
//! once the call is complete.

use std::any::{Any, type_name};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::deferred::Deferred;
use super::loan::run_under_lock;
use super::locked::Locked;
use super::pending_load::{Purpose, Validity};
use super::shards::Store;
use crate::sync::yield_now;
use crate::telemetry::Cause;

/// About the most entries of a group that are removed before the shard's lock is released.
const GROUP_SLICE: usize = 128;

/// Removes the entries for which `keep` is false. A value that is still loading cannot be tested,
/// so every running load and refresh is stopped. An update is only stopped if the entry that it
/// read is removed.
pub(crate) fn retain<K, V>(store: &Store<K, V>, mut keep: impl FnMut(&K, &V) -> bool) {
    in_each_shard(store, |at, panic| {
        let mut shard = store.lock_at(at);
        let loads = shard.pending().all();
        loads
            .filter(|it| matches!(it.purpose, Purpose::Load | Purpose::Refresh))
            .for_each(|it| it.outdate());
        drop(shard);
        remove_where(store, at, panic, 0, slice_by_hash, |key, value| {
            value.is_none_or(|value| !keep(key, value))
        });
    });
}

/// Removes the entries, and stops the loads, of the keys for which `keep` is false.
pub(crate) fn retain_keys<K, V>(store: &Store<K, V>, mut keep: impl FnMut(&K) -> bool) {
    in_each_shard(store, |at, panic| {
        stop_loads(store, at, |key| !keep(key));
        remove_where(store, at, panic, 0, slice_by_hash, |key, _| !keep(key));
    });
}

/// Removes the entries, and stops the loads, of the keys in a group.
pub(crate) fn remove_group<K, V, G: Any>(store: &Store<K, V>, group: &G) {
    let Some(grouping) = &store.hooks().grouping else {
        panic!("checache: `remove_group` needs a cache that was built with `group_by`");
    };
    let fingerprint = grouping.fingerprint_of_group(group).unwrap_or_else(|expected| {
        let given = type_name::<G>();
        panic!(
            "checache: `remove_group` takes its argument for a `{given}`, but `group_by` returns a `{expected}`"
        )
    });
    in_each_shard(store, |at, panic| {
        stop_loads(store, at, |key| grouping.is_in(key, group));
        let slice = |shard: &Locked<K, V>, end| shard.scan_group(fingerprint, end, GROUP_SLICE);
        remove_where(store, at, panic, u32::MAX, slice, |key, _| grouping.is_in(key, group));
    });
}

/// The first panic of a listener or a destructor.
type Panic = Option<Box<dyn Any + Send>>;

/// Calls `invalidate` with each shard's index while the number of shards is held fixed, and then
/// resumes any panic that it has noted.
fn in_each_shard<K, V>(store: &Store<K, V>, mut invalidate: impl FnMut(usize, &mut Panic)) {
    let (_shards, mut panic) = (store.hold_shards(), None);
    (0..store.shards()).for_each(|at| invalidate(at, &mut panic));
    if let Some(panic) = panic {
        resume_unwind(panic);
    }
}

/// The slots of a bounded number of entries with hashes from `first` on, and the hash at which the
/// next slice starts, if any is left.
fn slice_by_hash<K, V>(shard: &Locked<K, V>, first: u64) -> (Vec<u32>, Option<u64>) {
    let (slots, next) = shard.slice(first);
    (slots.collect(), next)
}

/// Makes a shard's pending loads stale if their keys match.
fn stop_loads<K, V>(store: &Store<K, V>, at: usize, mut matches: impl FnMut(&K) -> bool) {
    // A load that is making room for its value has taken its key out of its record, so the key
    // cannot be tested. Making room runs no code of the user's that could call this cache, so it is
    // safe to wait for such a load. Its entry is then tested like any other.
    let mut writing = Vec::new();
    for load in store.lock_at(at).pending().all().filter(|it| it.validity == Validity::Valid) {
        match load.key() {
            Some(key) if run_under_lock(|| matches(key)) => load.outdate(),
            Some(_) => {}
            None => writing.push((load.hash, load.number)),
        }
    }
    while !writing.is_empty()
        && store.lock_at(at).pending().all().any(|it| writing.contains(&(it.hash, it.number)))
    {
        yield_now();
    }
}

/// Removes the entries of shard `at` for which `goes` is true, and the expired entries that it
/// meets. `slice` takes a cursor, at first `first`, and gives some slots to look at and the cursor
/// for the next slice.
///
/// `goes` is also called, with no value, for the key of each pending update whose entry has left or
/// is about to. If it returns true, the update is stopped.
fn remove_where<K, V, Cursor>(
    store: &Store<K, V>,
    at: usize,
    panic: &mut Panic,
    first: Cursor,
    slice: impl Fn(&Locked<K, V>, Cursor) -> (Vec<u32>, Option<Cursor>),
    mut goes: impl FnMut(&K, Option<&V>) -> bool,
) {
    let mut goes = |key: &K, value: Option<&V>| run_under_lock(|| goes(key, value));
    let mut cursor = Some(first);
    while let Some(from) = cursor {
        let mut deferred = Deferred::new();
        let mut shard = store.lock_at(at);
        let (mut slots, now);
        ((slots, cursor), now) = (slice(&shard, from), store.now());
        slots.retain(|&slot| {
            let entry = shard.entry(slot);
            shard.is_expired(slot, now) || goes(&entry.key, Some(&entry.value))
        });
        // This comes before the removals because it runs the user's code, and a panic there must
        // not leave the shard half changed.
        stop_updates(&mut shard, &slots, |key| goes(key, None));
        let mut credit = store.status().budget().credit();
        for &slot in &slots {
            let cause = shard.cause(slot, now, Cause::Removed);
            shard.expel(slot, cause, &mut credit, &mut deferred);
        }
        shard.tidy_fully();
        drop(credit);
        shard.hand_over();
        deferred.finish(store.status(), |departure| {
            if let Err(new) = catch_unwind(AssertUnwindSafe(|| store.listener().tell(departure))) {
                panic.get_or_insert(new);
            }
        });
    }
}

/// Makes stale each pending update whose key `matches`, if the entry that it read has left or is
/// among the slots in `leaving`. The update's new value would be derived from a value that the
/// caller wants gone.
fn stop_updates<K, V>(
    shard: &mut Locked<K, V>,
    leaving: &[u32],
    mut matches: impl FnMut(&K) -> bool,
) {
    let (store, (shard, pending)) = (shard.store(), shard.with_pending());
    let has_read = Purpose::Update { has_read_a_value: true };
    for update in
        pending.all().filter(|it| it.purpose == has_read && it.validity == Validity::Valid)
    {
        // An update that is making room for its value has taken its key out of its record, so only
        // its hash is known.
        let slot = match update.key() {
            Some(key) => shard.find(update.hash, &store.comparable(key)),
            None => shard.find_hash(update.hash),
        };
        if slot.is_none_or(|slot| leaving.contains(&slot)) && update.key().is_none_or(&mut matches)
        {
            update.outdate();
        }
    }
}
