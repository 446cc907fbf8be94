//! Reloading a value while others still get it, in the caller or as a job for later.
//!
//! An entry stays due until a reload ends. A new value or a failure puts the next one off, and so a
//! reload that is cancelled leaves it to the next caller.

use std::sync::{Arc, Weak};

use equivalent::Equivalent;

use super::guard::Load;
use super::key::{FetchKey, OwnedKey};
use crate::store::{LoaderId, Locked, Purpose, Queue, Store, Ticket, lookup};

/// Whether a key has a live entry that is due for a refresh, and no other caller sees to that.
fn needs_refresh<K: Eq, V>(shard: &mut Locked<K, V>, hash: u64, key: &impl Equivalent<K>) -> bool {
    let (store, clock) = (shard.store(), shard.store().status().clock());
    let slot = lookup::peek(store, shard, hash, key).map(|(slot, _)| slot);
    slot.is_some_and(|slot| shard.deadline(slot).refresh <= store.now())
        && !shard.pending().is_held(hash, key, Some(clock))
        && !shard.pending().is_queued(hash, key, clock)
}

/// Starts to reload a key whose value is due for that, unless another caller has.
#[cold]
pub(super) fn claim<K: Eq, V>(
    store: &Store<K, V>,
    hash: u64,
    key: impl FetchKey<K>,
    batch: Option<LoaderId>,
) -> Option<Load<'_, K, V>> {
    let mut followers = Queue::default();
    let mut shard = store.lock(hash);
    needs_refresh(&mut shard, hash, &key).then_some(())?;
    shard.gauges().refreshes.count();
    Some(Load::start(hash, key, Purpose::Refresh, batch, &mut followers, shard))
}

/// A reload that waits for its turn in the user's pool, with a [record](Purpose::QueuedRefresh) of its own.
/// Dropped before it starts, it leaves the entry due.
pub(super) struct Queued<K: Eq, V> {
    store: Weak<Store<K, V>>,
    /// `None` once the record has been taken out.
    ticket: Option<Ticket>,
}

impl<K: Eq, V> Queued<K, V> {
    /// `None` if the key's value is not due, or another caller sees to it.
    #[cold]
    pub(super) fn new(store: &Arc<Store<K, V>>, hash: u64, key: impl FetchKey<K>) -> Option<Self> {
        let (purpose, no_one) = (Purpose::QueuedRefresh, &mut Queue::default());
        let mut shard = store.lock(hash);
        needs_refresh(&mut shard, hash, &key).then_some(())?;
        shard.make_way(hash, &key, purpose, no_one);
        let (ticket, _) = shard.start_load(hash, key.into_owned(), purpose, None, no_one);
        Some(Self { store: Arc::downgrade(store), ticket: Some(ticket) })
    }

    /// `None` once the cache has been dropped.
    pub(super) fn store(&self) -> Option<Arc<Store<K, V>>> {
        self.store.upgrade()
    }

    /// `None` if the entry has left or been written since, or another job has taken this one's place.
    pub(super) fn start(mut self, store: &Store<K, V>) -> Option<Load<'_, K, V>> {
        let (ticket, mut followers, mut record) = (self.ticket.take()?, Queue::default(), None);
        let mut shard = store.lock(ticket.hash);
        let record = record.insert(shard.pending().end(ticket));
        (record.is_current() && needs_refresh(&mut shard, ticket.hash, record.key()?))
            .then_some(())?;
        shard.gauges().refreshes.count();
        let key = OwnedKey(record.take_key()?);
        Some(Load::start(ticket.hash, key, Purpose::Refresh, None, &mut followers, shard))
    }
}

impl<K: Eq, V> Drop for Queued<K, V> {
    fn drop(&mut self) {
        if let Some((ticket, store)) = self.ticket.zip(self.store.upgrade()) {
            let _record = store.lock(ticket.hash).pending().end(ticket);
        }
    }
}
