//! Reloading a value while others still get it, in the caller or as a job for later.
//!
//! An entry stays due until a reload ends. A new value or a failure puts the next one off, and so a
//! reload that is cancelled leaves it to the next caller.

use std::sync::{Arc, Weak};

use super::guard::{Load, Purpose};
use crate::shard::Deadline;
use crate::store::{LoaderId, Locked, Store, lookup};

/// The slot of a key that has a live entry, whose time to refresh passes `is_due`, and no load.
fn due<K: Eq, V>(
    shard: &mut Locked<K, V>,
    hash: u64,
    key: &K,
    is_due: impl Fn(u64) -> bool,
) -> Option<u32> {
    let (slot, _) = lookup::peek(shard.store(), shard, hash, key)?;
    (is_due(shard.deadline(slot).refresh) && !shard.pending().contains(hash, key)).then_some(slot)
}

/// The key comes first so as to outlive the lock.
fn start<K: Eq, V>(
    key: K,
    mut shard: Locked<K, V>,
    hash: u64,
    batch: Option<LoaderId>,
) -> Load<K, V> {
    shard.gauges().refreshes.count();
    let (store, ticket) = (shard.store(), shard.pending().start(hash, key, batch));
    drop(shard);
    Load::new(store, ticket, Purpose::Refresh)
}

/// Starts to reload a key whose value is due for that, unless another caller has.
#[cold]
pub(super) fn claim<K: Eq, V>(
    store: &Store<K, V>,
    hash: u64,
    key: K,
    batch: Option<LoaderId>,
) -> Option<Load<'_, K, V>> {
    let mut shard = store.lock(hash);
    due(&mut shard, hash, &key, |time| time <= store.now())?;
    Some(start(key, shard, hash, batch))
}

/// A reload that waits for its turn in the user's pool. It is no load until it starts, so no one waits
/// for it: the pool's own threads may need the key. Dropped before that, it leaves the entry due.
pub(crate) struct Queued<K: Eq, V> {
    store: Weak<Store<K, V>>,
    hash: u64,
    key: Option<K>,
}

impl<K: Eq, V> Queued<K, V> {
    /// `None` if the key's value is not due, or another caller sees to it.
    #[cold]
    pub(super) fn new(store: &Arc<Store<K, V>>, hash: u64, key: K) -> Option<Self> {
        let mut shard = store.lock(hash);
        let slot = due(&mut shard, hash, &key, |time| time <= store.now())?;
        shard.set_refresh(slot, Deadline::QUEUED);
        Some(Self { store: Arc::downgrade(store), hash, key: Some(key) })
    }

    /// `None` once the cache has been dropped.
    pub(crate) fn store(&self) -> Option<Arc<Store<K, V>>> {
        self.store.upgrade()
    }

    /// `None` if the entry has left or been written since.
    pub(crate) fn start(mut self, store: &Store<K, V>) -> Option<Load<'_, K, V>> {
        let key = self.key.take()?;
        let shard = make_due(store, self.hash, &key)?;
        Some(start(key, shard, self.hash, None))
    }
}

impl<K: Eq, V> Drop for Queued<K, V> {
    fn drop(&mut self) {
        if let (Some(key), Some(store)) = (&self.key, self.store.upgrade()) {
            make_due(&store, self.hash, key);
        }
    }
}

/// Takes a key's entry out of the queue. Returns its shard, if it may be reloaded now.
fn make_due<'a, K: Eq, V>(store: &'a Store<K, V>, hash: u64, key: &K) -> Option<Locked<'a, K, V>> {
    let mut shard = store.lock(hash);
    let slot =
        shard.find(hash, key).filter(|&it| shard.deadline(it).refresh == Deadline::QUEUED)?;
    shard.set_refresh(slot, 0);
    due(&mut shard, hash, key, |_| true).and(Some(shard))
}
