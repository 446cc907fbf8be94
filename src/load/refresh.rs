//! Starts a refresh: the reload of a value that other callers still get meanwhile. The refresh runs
//! in the caller ([`claim`]), or later in a job ([`Queued`]).
//!
//! A value *needs a refresh* once its entry's refresh time has come, and until a reload ends. Only
//! a new value or a failure moves the refresh time on. So a reload that is cancelled leaves the
//! refresh to the next caller.

use std::sync::{Arc, Weak};

use equivalent::Equivalent;

use super::guard::Load;
use super::key::{FetchKey, OwnedKey};
use crate::store::{LoaderId, Locked, Purpose, Store, Ticket, WaitQueue, lookup};

/// Whether a key has an unexpired entry whose refresh time has come, and no load, update or queued
/// refresh is pending for it. One that has outlasted the load timeout does not count.
fn needs_refresh<K: Eq, V>(shard: &mut Locked<K, V>, hash: u64, key: &impl Equivalent<K>) -> bool {
    let (store, clock) = (shard.store(), shard.store().status().clock());
    let slot = lookup::peek(store, shard, hash, key).map(|(slot, _)| slot);
    slot.is_some_and(|slot| shard.deadline(slot).refresh <= store.now())
        && !shard.pending().is_held(hash, key, Some(clock))
        && !shard.pending().is_queued(hash, key, clock)
}

/// Starts to reload a key. Returns `None` if its value needs no refresh, or if another caller has
/// taken that on. `batch` names the bulk load that the refresh is part of, if any.
#[cold]
pub(super) fn claim<K: Eq, V>(
    store: &Store<K, V>,
    hash: u64,
    key: impl FetchKey<K>,
    batch: Option<LoaderId>,
) -> Option<Load<'_, K, V>> {
    let mut followers = WaitQueue::default();
    let mut shard = store.lock(hash);
    needs_refresh(&mut shard, hash, &key).then_some(())?;
    shard.gauges().refreshes.count();
    Some(Load::start(hash, key, Purpose::Refresh, batch, &mut followers, shard))
}

/// A refresh whose job the user's spawner has yet to run. Its [record](Purpose::QueuedRefresh) in
/// the shard keeps other callers from starting a second refresh. If the job is dropped before it
/// starts, the record goes and the value still needs a refresh.
pub(super) struct Queued<K: Eq, V> {
    store: Weak<Store<K, V>>,
    /// Names the record in the shard. `None` once the record has been taken out.
    ticket: Option<Ticket>,
}

impl<K: Eq, V> Queued<K, V> {
    /// Queues a refresh. Returns `None` if the key's value needs none, or if another caller has
    /// taken it on.
    #[cold]
    pub(super) fn new(store: &Arc<Store<K, V>>, hash: u64, key: impl FetchKey<K>) -> Option<Self> {
        let (purpose, no_one) = (Purpose::QueuedRefresh, &mut WaitQueue::default());
        let mut shard = store.lock(hash);
        needs_refresh(&mut shard, hash, &key).then_some(())?;
        shard.make_way(hash, &key, purpose, no_one);
        let (ticket, _) = shard.start_load(hash, key.into_owned(), purpose, None, no_one);
        Some(Self { store: Arc::downgrade(store), ticket: Some(ticket) })
    }

    /// The cache's store, or `None` once the cache has been dropped.
    pub(super) fn store(&self) -> Option<Arc<Store<K, V>>> {
        self.store.upgrade()
    }

    /// Turns the queued refresh into a running load. Returns `None` if the entry has left or been
    /// written since, or if another load or job has taken this one's place.
    pub(super) fn start(mut self, store: &Store<K, V>) -> Option<Load<'_, K, V>> {
        let (ticket, mut followers, mut record) = (self.ticket.take()?, WaitQueue::default(), None);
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
