//! `compute`: an atomic read-modify-write of one key.
//!
//! An update holds its key as a load does, so other updates of the key wait for it, and so do
//! loaders that miss. Plain writes and removals do not wait. If one of them comes between the
//! update's read and its commit, the update changes nothing and starts over.

use super::claim::{Claim, Terms, Waiting, join_or_start};
use super::guard::drive;
use super::key::OwnedKey;
use crate::shard::Deadline;
use crate::store::{Outcome, Purpose, Store, Validity, WaitQueue, Write, lookup};

/// An update panics once its own code has made it stale this many times, since it might never
/// commit. A listener that the update sets off can write its key by chance, so a few are allowed.
const MAX_OWN_WRITES: u32 = 16;

/// What [`Cache::compute`](crate::Cache::compute) is to do with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<V> {
    /// Nothing. The entry's life and place stay as they are, and no listener is told.
    Keep,
    /// Stores this value, whose life starts now. If a call had named the old entry's time to live, the new
    /// one gets that time again.
    Put(V),
    /// Stores this value for what is left of the old entry's time to live and to refresh. With no old
    /// entry, it is a `Put`.
    Amend(V),
    /// Removes the key.
    Remove,
}

/// A key's unexpired value with its deadline, if it has one, and the caller's claim on the key.
type Reading<'a, K, V> = (Option<(V, Deadline)>, Claim<'a, K, V, OwnedKey<K>>);

/// Reads a key's value and claims the key for an update, both under one lock. This is not a
/// request, so the policy does not see it.
fn read<'a, K: Eq, V: Clone>(
    store: &'a Store<K, V>,
    hash: u64,
    key: OwnedKey<K>,
    supersedes: bool,
    mut followers: WaitQueue<V>,
) -> Reading<'a, K, V> {
    let old;
    let shard = store.lock(hash);
    old = lookup::peek(store, &shard, hash, &key)
        .map(|(slot, value)| (value.clone(), shard.deadline(slot)));
    let purpose = Purpose::Update { has_read_a_value: old.is_some() };
    let terms = Terms { purpose, batch: None, supersedes, followers: &mut followers };
    (old, join_or_start(hash, key, terms, shard))
}

/// Applies the change that `decide` chooses for the key's value, and returns the change that took
/// effect. `decide` runs again each time that the update starts over.
pub(crate) async fn compute<K: Eq, V: Clone, F: Future>(
    store: &Store<K, V>,
    hash: u64,
    key: K,
    mut waiting: Waiting,
    mut decide: impl FnMut(Option<V>) -> F,
    as_change: fn(F::Output) -> Change<V>,
) -> Change<V> {
    let (mut key, mut followers) = (OwnedKey(key), WaitQueue::default());
    let (mut own_writes, mut supersedes) = (0, true);
    loop {
        let (old, load) = match read(store, hash, key, supersedes, std::mem::take(&mut followers)) {
            (old, Claim::Lead(load)) => (old, load),
            (old, Claim::Wait(same_key, waiter)) => {
                drop(old);
                followers =
                    waiting.on(waiter).await.map(Outcome::into_followers).unwrap_or_default();
                key = same_key;
                continue;
            }
            (_, Claim::Hit(_)) => unreachable!("an update makes no request"),
        };
        let (old, deadline) = old.unzip();
        let change = as_change(drive(load.loader(), || decide(old)).await);
        let committed = match &change {
            Change::Keep => {
                load.withdraw();
                Ok(())
            }
            Change::Put(value) => load.commit(value.clone(), deadline, Write::restart_life),
            Change::Amend(value) => load.commit(value.clone(), deadline, Write::continue_life),
            Change::Remove => load.commit_removal(),
        };
        let Err((same_key, validity)) = committed else { return change };
        key = OwnedKey(same_key);
        // An update that has been superseded waits for its turn from then on. Otherwise two updates
        // that each outlast the load timeout would supersede each other for ever.
        supersedes &= validity != Validity::Superseded;
        own_writes += u32::from(validity == Validity::StaleByItself);
        assert!(own_writes < MAX_OWN_WRITES, "checache: an update keeps writing its own key");
    }
}
