//! Evicting entries so that their room can leave the cache: for another member of its pool, or to
//! meet its memory budget.
//!
//! *Room* is capacity, in the weigher's unit. [`release`] collects it in a [`Credit`], and the
//! caller then lowers the cache's capacity with [`Credit::surrender`].

use std::cell::Cell;

use super::budget::Credit;
use super::deferred::Deferred;
use super::room::Gathering;
use super::shards::Store;
use super::{pins, sweep};
use crate::shard::Part;
use crate::telemetry::Cause;

/// Which entries may be removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Only expired entries.
    Expired,
    /// The entries that a write would evict. The search gives up after a few hundred pinned
    /// entries.
    Unpinned,
    /// Any entry that is not pinned. The search goes on until it has tested every entry.
    EveryUnpinned,
    /// Any entry. The predicate for pins is not run, and entries that are known to be pinned go
    /// last.
    All,
}

/// How much room to make.
#[derive(Clone, Copy)]
pub(crate) struct Quota {
    /// The room to make however many evictions it takes.
    pub(crate) needed: u64,
    /// The room to aim for while fewer than `victims` entries have been evicted.
    pub(crate) wanted: u64,
    pub(crate) victims: u64,
}

/// Whether some entries may have expired. It takes no lock.
pub(crate) fn has_expired<K, V>(store: &Store<K, V>) -> bool {
    store.expiry().is_sweep_needed(store.now())
}

/// Removes entries until the credit and the free room meet the quota, or no more entries are within
/// reach. The caller has the budget's turn. If the predicate for pins panics, the credit still has
/// the room of all that was evicted until then.
pub(crate) fn release<K, V>(
    store: &Store<K, V>,
    reach: Reach,
    quota: Quota,
    credit: &mut Credit,
    deferred: &mut Deferred<K, V>,
) {
    // `is_met` is called after each eviction, and each eviction adds to the credit, so `is_met`
    // counts the victims by counting the rises of the credit.
    let (victims, seen) = (Cell::new(0), Cell::new(credit.amount()));
    let is_met = |credit: &mut Credit| {
        victims.set(victims.get() + u64::from(seen.replace(credit.amount()) < credit.amount()));
        credit.covers(if victims.get() < quota.victims { quota.wanted } else { quota.needed })
    };
    let (status, now) = (store.status(), store.now());
    let mut gather = |credit: &mut Credit| {
        let mut gathering = Gathering::new(store, now);
        gathering.compacts = status.budget().governor().is_some();
        while !is_met(credit) && status.len() > 0 && gathering.step(None, credit, deferred, is_met)
        {
        }
    };
    match reach {
        Reach::Unpinned => gather(credit),
        Reach::EveryUnpinned => {
            let has_unparked = || status.gauges().of_locks().any(|shard| shard.evictable() > 0);
            if !is_met(credit) && !has_unparked() {
                (0..store.shards())
                    .for_each(|at| _ = pins::recheck(&mut store.lock_at(at), u64::MAX));
            }
            while !is_met(credit) && has_unparked() {
                gather(credit);
            }
        }
        Reach::Expired => {
            let missing = quota.needed.saturating_sub(credit.amount()).max(1);
            sweep::make_room(store, missing, now, deferred);
        }
        Reach::All => {
            while !is_met(credit) && status.len() > 0 {
                evict_any(store, credit, deferred);
            }
        }
    }
}

/// Evicts one entry from the longest shard. It takes a parked (pinned) entry only if there is no
/// other.
fn evict_any<K, V>(store: &Store<K, V>, credit: &mut Credit, deferred: &mut Deferred<K, V>) {
    let gauges = |at: usize| store.locks()[at].counters();
    let length = |&at: &usize| (gauges(at).evictable(), gauges(at).len.get());
    let mut shard = store.lock_at((0..store.shards()).max_by_key(length).unwrap_or(0));
    if let Some(slot) = shard.victim(Part::Main, 0).or_else(|| shard.first_parked()) {
        let cause = shard.cause(slot, store.now(), Cause::Capacity);
        shard.expel(slot, cause, credit, deferred);
        shard.tidy();
    }
}
