//! An atomic read-modify-write: it holds its key's load, and starts over if a write overtakes it.

use super::claim::{Claim, Terms, Waiting, join_or_start};
use super::guard::drive;
use super::key::OwnedKey;
use crate::shard::Deadline;
use crate::store::{Outcome, Purpose, Queue, Store, Validity, Write, lookup};

/// How often an update may outdate itself. A listener that it sets off can do so by chance.
const OWN_WRITES: u32 = 16;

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

/// A key's live value and its deadline, and the claim to change them.
type Reading<'a, K, V> = (Option<(V, Deadline)>, Claim<'a, K, V, OwnedKey<K>>);

fn read<'a, K: Eq, V: Clone>(
    store: &'a Store<K, V>,
    hash: u64,
    key: OwnedKey<K>,
    supersedes: bool,
    mut followers: Queue<V>,
) -> Reading<'a, K, V> {
    let old;
    let shard = store.lock(hash);
    old = lookup::peek(store, &shard, hash, &key)
        .map(|(slot, value)| (value.clone(), shard.deadline(slot)));
    let purpose = Purpose::Update { has_read_a_value: old.is_some() };
    let terms = Terms { purpose, batch: None, supersedes, followers: &mut followers };
    (old, join_or_start(hash, key, terms, shard))
}

/// Applies what `decide` makes of the key's value, and returns the decision that took effect.
pub(crate) async fn compute<K: Eq, V: Clone, F: Future>(
    store: &Store<K, V>,
    hash: u64,
    key: K,
    mut waiting: Waiting,
    mut decide: impl FnMut(Option<V>) -> F,
    as_change: fn(F::Output) -> Change<V>,
) -> Change<V> {
    let (mut key, mut followers) = (OwnedKey(key), Queue::default());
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
        // Two updates that each take longer than the load timeout would supersede each other for ever.
        supersedes &= validity != Validity::Superseded;
        own_writes += u32::from(validity == Validity::StaleByItself);
        assert!(own_writes < OWN_WRITES, "checache: an update keeps writing its own key");
    }
}
