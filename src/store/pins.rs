//! Entries that are not evicted for room.
//!
//! A pinned entry is parked when it is written, or when it would have been the victim. Each write
//! looks at a few parked entries again, and gives those that are free their place back.

use super::loan::run_under_lock;
use super::locked::Locked;
use super::shards::Store;
use crate::shard::Part;

/// Pinned entries that a write looks at for each victim. The first are taken in the order of
/// eviction, and the rest at random, to get past a long run of them.
const SEARCH: u64 = 256;
const IN_ORDER: u64 = 64;
/// Parked entries that each write looks at again, and that a gathering does in a shard at least.
pub(super) const RECHECKS: u64 = 2;
const GATHERING_RECHECKS: u64 = 8;

/// The pinned entries that a write may still look at, and that it may for each victim.
pub(super) struct Search {
    left: u64,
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

    /// The next victim that is not pinned.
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

    /// Looks at parked entries in shard after shard. Returns whether there is room to be had now.
    pub(super) fn find_unpinned<K, V>(&mut self, store: &Store<K, V>) -> bool {
        let shards = store.shards() as u64;
        let each = (self.left / shards).max(GATHERING_RECHECKS);
        // Refusals move the start on, so that every shard comes first in its turn.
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

/// Looks at up to this many parked entries again. Returns whether any was free.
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
