//! Removing the entries that match a test, and stopping the loads that would bring them back.
//!
//! Each call goes through one shard after another. It first stops the pending loads that it must, and then
//! takes entries out a slice at a time, with the lock released in between so that other calls go on.
//!
//! A listener that panics must not leave stale entries behind, so its panic is passed on only once the call is complete.

use std::any::{Any, type_name};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::deferred::Deferred;
use super::locked::Locked;
use super::pending_load::{Purpose, Validity};
use super::shards::Store;
use crate::sync::yield_now;
use crate::telemetry::Cause;

/// About the most entries of a group that are taken out in one turn with a shard's lock.
const GROUP_SLICE: usize = 128;

/// Removes the entries for which `keep` is false. A value that is still loading cannot be tested, so no
/// load that is running is stored. An update is only stopped if the value that it read goes.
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

fn in_each_shard<K, V>(store: &Store<K, V>, mut invalidate: impl FnMut(usize, &mut Panic)) {
    let (_shards, mut panic) = (store.hold_shards(), None);
    (0..store.shards()).for_each(|at| invalidate(at, &mut panic));
    if let Some(panic) = panic {
        resume_unwind(panic);
    }
}

fn slice_by_hash<K, V>(shard: &Locked<K, V>, first: u64) -> (Vec<u32>, Option<u64>) {
    let (slots, next) = shard.slice(first);
    (slots.collect(), next)
}

/// Makes a shard's pending loads stale if their keys match.
fn stop_loads<K, V>(store: &Store<K, V>, at: usize, mut matches: impl FnMut(&K) -> bool) {
    // A load that is making room for its value has taken its key along. That runs no code of the user's
    // that could call this cache, so it is waited for, and its entry is then judged like any other.
    let mut writing = Vec::new();
    for load in store.lock_at(at).pending().all().filter(|it| it.validity == Validity::Valid) {
        match load.key() {
            Some(key) if matches(key) => load.outdate(),
            Some(_) => {}
            None => writing.push((load.hash, load.number)),
        }
    }
    while !writing.is_empty()
        && store
            .lock_after_waiters(at)
            .pending()
            .all()
            .any(|it| writing.contains(&(it.hash, it.number)))
    {
        yield_now();
    }
}

/// Removes the entries of a shard that `goes` is true of. `slice` gives some slots to look at and the
/// cursor for the next slice, starting from `first`.
///
/// `goes` is also asked, with no value, about the key of each update whose entry has left since it was read.
fn remove_where<K, V, Cursor>(
    store: &Store<K, V>,
    at: usize,
    panic: &mut Panic,
    first: Cursor,
    slice: impl Fn(&Locked<K, V>, Cursor) -> (Vec<u32>, Option<Cursor>),
    mut goes: impl FnMut(&K, Option<&V>) -> bool,
) {
    let mut cursor = Some(first);
    while let Some(from) = cursor {
        let mut deferred = Deferred::new();
        let mut shard = store.lock_after_waiters(at);
        let (mut slots, now);
        ((slots, cursor), now) = (slice(&shard, from), store.now());
        slots.retain(|&slot| {
            let entry = shard.entry(slot);
            shard.is_expired(slot, now) || goes(&entry.key, Some(&entry.value))
        });
        // This comes first because it runs the user's code, whose panic must find the shard tidy.
        stop_updates(&mut shard, &slots, |key| goes(key, None));
        let mut credit = store.status().budget().credit();
        for &slot in &slots {
            let cause = shard.cause(slot, now, Cause::Removed);
            shard.expel(slot, cause, &mut credit, &mut deferred);
        }
        shard.tidy_fully();
        drop((credit, shard));
        deferred.finish(store.status(), |departure| {
            if let Err(new) = catch_unwind(AssertUnwindSafe(|| store.listener().tell(departure))) {
                panic.get_or_insert(new);
            }
        });
    }
}

/// Makes stale each update that `matches`, if the entry that it read has left or is about to. Its new
/// value would carry on one that the caller wants gone.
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
        // An update that is making room for its value has taken its key along, and only its hash is known.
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
