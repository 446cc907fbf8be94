//! Changing an entry's time to live, without changing its value.

use equivalent::Equivalent;

use super::shards::Store;
use super::{fitting, lookup, sweep};
use crate::estimator::{Event, EventKind};
use crate::shard::Deadline;

/// Gives an unexpired entry a time to live of `to_live` nanoseconds that starts now, and returns
/// whether the key has such an entry. Its time to idle restarts too, or the entry could expire
/// before the new time to live ends. Its refresh time stays.
///
/// Shortening an entry's life is a removal in advance, so it also makes stale any pending refresh
/// or update, which could bring the entry back.
pub(crate) fn set_ttl<K, V, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    hash: u64,
    key: &Q,
    to_live: u64,
) -> bool {
    store.start_expiring();
    let mut shard = store.lock(hash);
    let Some((slot, _)) = lookup::peek(store, &shard, hash, key) else { return false };
    let (now, refresh, weight) = (store.now(), shard.deadline(slot).refresh, shard.weight_of(slot));
    if to_live < store.expiry().time_left(&shard.deadline(slot), now) {
        shard.pending().outdate(hash, key, None);
    }
    let life = store.expiry().chosen_deadline(now, to_live, store.shortening(hash));
    shard.set_deadline(slot, &Deadline { refresh, ..life });
    shard.tidy();
    drop(shard);
    if store.status().follows(hash, weight) {
        let to_live = store.expiry().time_left(&life, now);
        store.status().report(Event {
            now,
            to_live,
            ..Event::new(hash, EventKind::Insert, weight)
        });
    }
    sweep::if_needed(store, now);
    fitting::without_a_write(store);
    true
}
