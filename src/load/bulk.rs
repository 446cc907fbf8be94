//! One loader for many keys.
//!
//! A caller waits for others' loads only while it holds none of its own, so sets that overlap cannot
//! deadlock.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::claim::{Claim, Waiting, claim_again, fail_on_recursion};
use super::guard::{Load, drive, refresh};
use crate::store::lookup::{self, Answer};
use crate::store::{Deferred, Joined, Outcome, Store, Waiter};

struct Bulk<'a, K: Eq, V> {
    store: &'a Store<K, V>,
    found: HashMap<K, V>,
    /// Keys to claim. Those that were found are due for a refresh.
    wanted: Vec<(u64, K)>,
    awaited: Vec<(u64, K, Waiter<V>)>,
}

impl<'a, K: Hash + Eq + Clone, V: Clone> Bulk<'a, K, V> {
    /// Requests a key. Returns a stale load, which must end before the key can be claimed.
    fn request(&mut self, hash: u64, key: K) -> Option<Waiter<V>> {
        let joined =
            match lookup::request::<_, _, K, _, _>(self.store, hash, &key, true, |it, _| it) {
                Answer::Hit(value, is_old) => {
                    self.wanted.extend(is_old.then(|| (hash, key.clone())));
                    self.found.insert(key, value);
                    return None;
                }
                Answer::Miss(mut shard, request) => {
                    let joined = shard.pending().join(hash, &key);
                    drop(shard);
                    request.report(self.store);
                    joined
                }
                Answer::Gone => None,
            };
        let stale = match joined {
            Some(Joined::Itself) => fail_on_recursion(),
            Some(Joined::Waiting(waiter, true)) => {
                self.awaited.push((hash, key, waiter));
                return None;
            }
            Some(Joined::Waiting(waiter, false)) => Some(waiter),
            None => None,
        };
        self.wanted.push((hash, key));
        stale
    }

    /// Claims the wanted keys. Returns those that this caller is to load, in order.
    fn claim(&mut self) -> Vec<(K, Load<'a, K, V>)> {
        let mut loads = Vec::new();
        for (hash, key) in std::mem::take(&mut self.wanted) {
            if self.found.contains_key(&key) {
                loads.extend(refresh(self.store, hash, key.clone()).map(|load| (key, load)));
                continue;
            }
            match claim_again(self.store, hash, key.clone()) {
                Claim::Hit(value) => _ = self.found.insert(key, value),
                Claim::Lead(load, _) => loads.push((key, load)),
                Claim::Wait(key, waiter) => self.awaited.push((hash, key, waiter)),
            }
        }
        loads
    }

    /// Ends every load before a listener runs. Each counts an equal part of the time.
    fn fill<E>(
        &mut self,
        loads: Vec<(K, Load<K, V>)>,
        loaded: Result<HashMap<K, V>, E>,
    ) -> Result<(), E> {
        let took = loads[0].1.elapsed() / loads.len() as u64;
        let only_refreshes = loads.iter().all(|(key, _)| self.found.contains_key(key));
        let (mut values, error) = match loaded {
            Ok(values) => (values, None),
            Err(error) => (HashMap::new(), Some(error)),
        };
        let mut deferred = Deferred::new();
        for (key, mut load) in loads {
            match values.remove(&key) {
                Some(value) => {
                    load.fill_among_others(&value, took, &mut deferred);
                    self.found.insert(key, value);
                }
                None => load.give_up(took, error.is_some(), None),
            }
        }
        self.store.finish(deferred);
        error.filter(|_| !only_refreshes).map_or(Ok(()), Err)
    }
}

/// `as_result` tells whether the loader has failed.
pub(crate) async fn load_many<K, V, E, P, F: Future>(
    store: &Store<K, V>,
    keys: Vec<(u64, K)>,
    mut waiting: Waiting,
    loader: impl FnOnce(Vec<K>) -> F,
    as_result: fn(F::Output) -> Result<P, E>,
) -> Result<HashMap<K, V>, E>
where
    K: Hash + Eq + Clone,
    V: Clone,
    P: IntoIterator<Item = (K, V)>,
{
    let found = HashMap::with_capacity(keys.len());
    let mut bulk = Bulk { store, found, wanted: Vec::new(), awaited: Vec::new() };
    let mut seen = HashSet::with_capacity(keys.len());
    let is_new: Vec<bool> = keys.iter().map(|(_, key)| seen.insert(key)).collect();
    drop(seen);
    for ((hash, key), is_new) in keys.into_iter().zip(is_new) {
        if let Some(stale) = is_new.then(|| bulk.request(hash, key)).flatten() {
            waiting.on(stale).await;
        }
    }
    let mut loader = Some(loader);
    // While the loader is unused, it can stand in for another caller's that fails.
    while loader.is_some() && bulk.wanted.len() + bulk.awaited.len() > 0 {
        let loads = bulk.claim();
        if let Some(loader) = loader.take_if(|_| !loads.is_empty()) {
            let (missing, tickets): (Vec<_>, Vec<_>) =
                loads.iter().map(|(key, load)| (key.clone(), load.ticket())).unzip();
            let loaded = drive(&tickets, || loader(missing)).await;
            bulk.fill(
                loads,
                crate::store::run(&tickets, || as_result(loaded).map(HashMap::from_iter)),
            )?;
        }
        for (hash, key, waiter) in std::mem::take(&mut bulk.awaited) {
            match waiting.on(waiter).await {
                Some(Outcome::Value(value)) => _ = bulk.found.insert(key, V::clone(&value)),
                _ => bulk.wanted.push((hash, key)),
            }
        }
    }
    for (hash, key) in bulk.wanted {
        let value =
            lookup::peek(store, &store.read(hash), hash, &key).map(|(_, value)| value.clone());
        bulk.found.extend(value.map(|value| (key, value)));
    }
    Ok(bulk.found)
}
