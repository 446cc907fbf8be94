//! An atomic read-modify-write: it holds its key's load, and starts over if a write overtakes it.

use super::claim::{Claim, Waiting, join_or_start};
use super::guard::{Purpose, drive};
use crate::store::{Store, Validity, lookup};

/// How often an update may outdate itself. A listener that it sets off can do so by chance.
const OWN_WRITES: u32 = 16;

fn read<K: Eq, V: Clone>(store: &Store<K, V>, hash: u64, key: K) -> (Option<V>, Claim<'_, K, V>) {
    let old;
    let shard = store.lock(hash);
    old = lookup::peek(store, &shard, hash, &key).map(|(_, value)| value.clone());
    let claim = join_or_start(store, hash, key, shard, Purpose::Update, None);
    (old, claim)
}

pub(crate) async fn update<K: Eq, V: Clone, F: Future<Output = Option<V>>>(
    store: &Store<K, V>,
    hash: u64,
    mut key: K,
    mut waiting: Waiting,
    mut change: impl FnMut(Option<V>) -> F,
) -> Option<V> {
    let mut own_writes = 0;
    loop {
        key = match read(store, hash, key) {
            (old, Claim::Lead(load)) => {
                let new = drive(load.loader(), || change(old)).await;
                let Err((key, validity)) = load.commit(new.as_ref()) else { return new };
                own_writes += u32::from(validity == Validity::StaleByItself);
                assert!(own_writes < OWN_WRITES, "checache: an update keeps writing its own key");
                key
            }
            (old, Claim::Wait(key, waiter)) => {
                drop(old);
                waiting.on(waiter).await;
                key
            }
            (_, Claim::Hit(_)) => unreachable!("an update makes no request"),
        }
    }
}
