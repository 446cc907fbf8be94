//! Pinned entries, which the user's predicate protects from being evicted for room.
//!
//! An entry that is found to be pinned is *parked*: taken out of the eviction order, so that
//! searches for victims do not meet it again. That happens when it is written, or when it would
//! have been the victim. Nothing tells the cache when a pin ends, so each write tests a few parked
//! entries again, and returns those that are no longer pinned to the eviction order.

use super::loan::run_under_lock;
use super::locked::Locked;
use super::shards::Store;
use crate::shard::Part;

/// The most pinned entries that a write looks at for each victim, when it searches all shards.
const SEARCH: u64 = 256;
/// A search takes this many entries in the order of eviction, and any more at random, to get past a
/// long run of pinned entries. A search of one shard ends after this many.
const IN_ORDER: u64 = 64;
/// The parked entries that each write tests again.
pub(super) const RECHECKS: u64 = 2;
/// A search of all shards tests at least this many parked entries again in each shard that it
/// visits, if the shard has as many.
const GATHERING_RECHECKS: u64 = 8;

/// A bounded search for victims that are not pinned.
pub(super) struct Search {
    /// How many more pinned entries the search may look at before it gives up.
    left: u64,
    /// The value that `left` starts from again after each victim.
    most: u64,
}

impl Search {
    #[inline]
    pub(super) fn of_one_shard() -> Self {
        Self { left: IN_ORDER, most: IN_ORDER }
    }

    pub(super) fn of_all_shards() -> Self {
        Self { left: SEARCH, most: SEARCH }
    }

    pub(super) fn is_over(&self) -> bool {
        self.left == 0
    }

    /// The slot of the next victim that is not pinned, for an entry of this charge that enters
    /// `part`. Pinned entries on the way are parked.
    #[inline(never)]
    pub(super) fn victim<K, V>(
        &mut self,
        shard: &mut Locked<K, V>,
        part: Part,
        charge: u64,
    ) -> Option<u32> {
        while self.left > 0 {
            let drawn = (self.most - self.left >= IN_ORDER).then(|| shard.random_victim());
            let slot = drawn.flatten().or_else(|| shard.victim(part, charge))?;
            if !park_if_pinned(shard, slot) {
                self.left = self.most;
                return Some(slot);
            }
            self.left -= 1;
        }
        None
    }

    /// Tests parked entries again, in shard after shard. Returns whether it found one that is no
    /// longer pinned, and so can be evicted.
    pub(super) fn find_unpinned<K, V>(&mut self, store: &Store<K, V>) -> bool {
        let shards = store.shards() as u64;
        let each = (self.left / shards).max(GATHERING_RECHECKS);
        // Each write that is refused as `AllPinned` moves the starting shard on, so that every
        // shard is the first at some time.
        let first = store.status().total(|shard| &shard.all_pinned) * (SEARCH / each + 1);
        for at in (first..first + shards).map(|at| (at % shards) as usize) {
            if self.is_over() {
                break;
            }
            let mut shard = store.lock_at(at);
            self.left = self.left.saturating_sub(shard.parked().0.clamp(1, each));
            if recheck(&mut shard, each) {
                self.left += 1;
                return true;
            }
        }
        false
    }
}

/// Runs the user's predicate on an entry, and parks the entry if it is pinned. Returns whether it
/// is.
fn park_if_pinned<K, V>(shard: &mut Locked<K, V>, slot: u32) -> bool {
    let entry = shard.entry(slot);
    let is_pinned = shard
        .store()
        .pinned()
        .is_some_and(|test| run_under_lock(|| test(&entry.key, &entry.value)));
    if is_pinned {
        shard.park(slot);
        shard.measure();
    }
    is_pinned
}

/// Tests up to `most` parked entries again, the longest parked first, and unparks those that are no
/// longer pinned. Returns whether it unparked any.
#[inline(never)]
pub(super) fn recheck<K, V>(shard: &mut Locked<K, V>, most: u64) -> bool {
    let parked = shard.parked().0;
    for _ in 0..most.min(parked) {
        if let Some(slot) = shard.first_parked().filter(|&slot| !park_if_pinned(shard, slot)) {
            shard.unpark(slot);
            shard.measure();
        }
    }
    shard.parked().0 < parked
}
