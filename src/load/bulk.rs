//! A bulk load: one call of a loader for many keys.
//!
//! The loader runs once, so it must get every key that no other caller supplies. The caller
//! therefore works in this order:
//!
//! 1. It requests each key, and joins the loads that other callers have pending.
//! 2. It waits for those loads.
//! 3. It claims the keys that are still missing. If another caller has started to load one of them
//!    meanwhile, it withdraws all of its claims and goes back to step 2.
//! 4. It claims the keys whose values need a refresh, runs the loader, and ends every load.
//!
//! So a caller never waits while it holds a claim, and bulk loads of overlapping keys cannot
//! deadlock. All callers claim in the order of the hashes, so callers that want the same keys
//! cannot all keep withdrawing for each other.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::claim::{Claim, Terms, Waiting, claim_again, fail_on_recursion};
use super::guard::{Load, drive};
use super::key::OwnedKey;
use super::refresh;
use crate::store::lookup::{self, Answer};
use crate::store::{Deferred, Joined, LoaderId, Locked, Outcome, Store, WaitQueue, Waiter};

/// One of the keys that the caller has asked for.
struct Wanted<K> {
    /// The key's index in the caller's list. The loader gets its keys in that order.
    position: usize,
    hash: u64,
    key: K,
}

type Loads<'a, K, V> = Vec<(Wanted<K>, Load<'a, K, V>)>;

/// The keys and values that a loader has returned.
struct Pairs<K, V> {
    values: HashMap<K, V>,
    /// Values that a later pair with the same key has replaced. They are not stored, but go to the
    /// listener if it wants refused values.
    repeats: Vec<(K, V)>,
}

impl<K: Hash + Eq, V> FromIterator<(K, V)> for Pairs<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let (mut values, mut repeats) = (HashMap::new(), Vec::new());
        for (key, value) in pairs {
            match values.get_mut(&key) {
                Some(earlier) => repeats.push((key, std::mem::replace(earlier, value))),
                None => _ = values.insert(key, value),
            }
        }
        Self { values, repeats }
    }
}

/// The progress of one bulk load.
struct Bulk<'a, K: Eq, V> {
    store: &'a Store<K, V>,
    loader: LoaderId,
    /// The values to return so far.
    found: HashMap<K, V>,
    /// The keys with no value that the caller has yet to claim.
    missing: Vec<Wanted<K>>,
    /// The keys whose values need a refresh. Their current values are in `found`.
    to_refresh: Vec<Wanted<K>>,
    /// The keys for which the caller has joined another caller's load.
    awaited: Vec<(Wanted<K>, Waiter<V>)>,
    /// The position of a key whose load ended with no value, and the other waiters of that load, if
    /// they were handed to this caller. They move to its next claim of that key.
    followers: Option<(usize, WaitQueue<V>)>,
}

/// Makes the caller a waiter for a key, if a load holds the key and has not outlasted the load
/// timeout. The shard is unlocked on return.
fn join<K: Eq, V>(mut shard: Locked<K, V>, wanted: &Wanted<K>) -> Option<Joined<V>> {
    let clock = Some(shard.store().status().clock());
    shard.pending().join(wanted.hash, &wanted.key, clock, &mut WaitQueue::default())
}

impl<'a, K: Hash + Eq + Clone, V: Clone> Bulk<'a, K, V> {
    /// Requests one key, and files it as found, awaited or missing.
    fn request(&mut self, wanted: Wanted<K>) {
        let Wanted { hash, key, .. } = &wanted;
        match lookup::request::<_, _, K, _, _>(self.store, *hash, key, true, |it, _| it) {
            Answer::Hit(value, false) => _ = self.found.insert(wanted.key, value),
            Answer::Hit(value, true) => {
                self.found.insert(key.clone(), value);
                self.to_refresh.push(wanted);
            }
            Answer::Miss(shard, request) => {
                let joined = join(shard, &wanted);
                request.report(self.store);
                self.wait_or_miss(wanted, joined);
            }
            Answer::ReportedMiss => self.missing.push(wanted),
        }
    }

    fn wait_or_miss(&mut self, wanted: Wanted<K>, joined: Option<Joined<V>>) {
        match joined {
            Some(Joined::Itself) => fail_on_recursion(),
            Some(Joined::Waiting(waiter)) => self.awaited.push((wanted, waiter)),
            None => self.missing.push(wanted),
        }
    }

    /// Waits for each load that the caller has joined. A key whose load gives no value is missing.
    async fn wait(&mut self, waiting: &mut Waiting) {
        for (wanted, waiter) in std::mem::take(&mut self.awaited) {
            if !waiter.is_told() {
                // This wait may be long, and the followers wait for a different key. Dropping their
                // queue wakes them, so that they are not held up.
                self.followers = None;
            }
            match waiting.on(waiter).await {
                Some(Outcome::Value(value)) => _ = self.found.insert(wanted.key, V::clone(&value)),
                other => {
                    if let Some(followers) =
                        other.map(Outcome::into_followers).filter(|it| !it.is_empty())
                    {
                        self.followers = Some((wanted.position, followers));
                    }
                    self.missing.push(wanted);
                }
            }
        }
    }

    /// Claims all the keys that are still missing, and then those that need a refresh. Returns
    /// `None`, with no claim held, if the caller must first wait for another caller's load.
    fn claim(&mut self) -> Option<Loads<'a, K, V>> {
        self.missing.sort_unstable_by_key(|wanted| wanted.hash);
        let (mut missing, mut loads) = (std::mem::take(&mut self.missing).into_iter(), Vec::new());
        let mut handed = self.followers.take();
        while let Some(wanted) = missing.next() {
            let followers = handed.take_if(|(position, _)| *position == wanted.position);
            let followers = &mut followers.map(|(_, followers)| followers).unwrap_or_default();
            let terms = Terms { batch: Some(self.loader), ..Terms::load(followers) };
            match claim_again(self.store, wanted.hash, OwnedKey(wanted.key.clone()), terms) {
                Claim::Hit(value) => _ = self.found.insert(wanted.key, value),
                Claim::Lead(load) => loads.push((wanted, load)),
                Claim::Wait(_, waiter) => {
                    self.awaited.push((wanted, waiter));
                    self.missing
                        .extend(loads.into_iter().map(|(it, load)| (load.withdraw(), it).1));
                    for wanted in missing {
                        let joined = join(self.store.lock(wanted.hash), &wanted);
                        self.wait_or_miss(wanted, joined);
                    }
                    return None;
                }
            }
        }
        for wanted in std::mem::take(&mut self.to_refresh) {
            let load = refresh::claim(
                self.store,
                wanted.hash,
                OwnedKey(wanted.key.clone()),
                Some(self.loader),
            );
            loads.extend(load.map(|load| (wanted, load)));
        }
        loads.sort_unstable_by_key(|(wanted, _)| wanted.position);
        Some(loads)
    }

    /// Ends each load with the loader's value for its key, or with no value if the loader left the
    /// key out. All loads end before a listener or a destructor runs. Each load is counted as
    /// having taken an equal part of the time. Pairs that no load asked for are refused.
    fn fill(&mut self, loads: Loads<K, V>, Pairs { mut values, repeats }: Pairs<K, V>) {
        let took = loads[0].1.elapsed() / loads.len() as u64;
        let (mut deferred, mut results) = (Deferred::new(), Vec::with_capacity(loads.len()));
        self.loader.run(|| {
            for (Wanted { key, .. }, load) in loads {
                let value = values.remove(&key);
                match &value {
                    Some(value) => load.fill_among_others(value, took, &mut deferred),
                    None => load.find_nothing(took, None, &mut deferred),
                }
                results.push((key, value));
            }
        });
        self.store.finish(deferred);
        values
            .into_iter()
            .chain(repeats)
            .for_each(|(key, value)| self.store.listener().refuse(key, value));
        for (key, value) in results {
            match value {
                Some(value) => self.found.insert(key, value),
                None => self.found.remove(&key),
            };
        }
    }

    /// Ends every load as a failure. Returns whether all were refreshes of keys that still have a
    /// value, in which case the caller returns those values and not the error.
    fn fail(&mut self, loads: Loads<K, V>) -> bool {
        let took = loads[0].1.elapsed() / loads.len() as u64;
        let mut all_have_values = true;
        for (wanted, load) in loads {
            match load.fail(took, None) {
                Some(value) => _ = self.found.insert(wanted.key, value),
                None => all_have_values = false,
            }
        }
        all_have_values
    }
}

/// Returns the values of `keys`, which come with their hashes. `loader` runs at most once, for the
/// keys that are missing or need a refresh. `as_result` turns its output into pairs or an error.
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
    let (id, found) = (LoaderId::of_new_batch(), HashMap::with_capacity(keys.len()));
    let (missing, to_refresh, awaited) = Default::default();
    let mut bulk = Bulk { store, loader: id, found, missing, to_refresh, awaited, followers: None };
    let mut seen = HashSet::with_capacity(keys.len());
    let is_new: Vec<bool> = keys.iter().map(|(_, key)| seen.insert(key)).collect();
    drop(seen);
    for (position, (hash, key)) in keys.into_iter().enumerate().filter(|&(at, _)| is_new[at]) {
        bulk.request(Wanted { position, hash, key });
    }
    let loads = loop {
        bulk.wait(&mut waiting).await;
        if let Some(loads) = bulk.claim() {
            break loads;
        }
    };
    if !loads.is_empty() {
        let missing = || loads.iter().map(|(wanted, _)| wanted.key.clone()).collect();
        let missing = id.run(missing);
        let loaded = drive(id, || loader(missing)).await;
        match id.run(|| as_result(loaded).map(Pairs::from_iter)) {
            Ok(values) => bulk.fill(loads, values),
            Err(error) => bulk.fail(loads).then_some(()).ok_or(error)?,
        }
    }
    Ok(bulk.found)
}
