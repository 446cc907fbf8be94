//! Iteration: the keys of one slice of a shard at a time, each looked up when its turn comes.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use crate::store::{Store, lookup};

/// Copies of a cache's entries, in no order. See [`Cache::iter`](super::Cache::iter).
pub struct Iter<'a, K, V> {
    store: &'a Store<K, V>,
    /// Keeps each key in its shard.
    _shards: Arc<()>,
    shard: usize,
    /// The hash that the shard's next slice starts at.
    next: Option<u64>,
    /// What is left of the last slice, with the hashes.
    keys: Vec<(u64, K)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(store: &'a Store<K, V>) -> Self {
        Self { store, _shards: store.hold_shards(), shard: 0, next: Some(0), keys: Vec::new() }
    }
}

impl<K: Clone + Eq, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let Self { store, shard, next, keys, .. } = self;
        while *shard < store.shards() {
            if let Some((hash, key)) = keys.pop() {
                let value =
                    lookup::peek(store, &store.read_at(*shard), hash, &key).map(|it| it.1.clone());
                if let Some(value) = value {
                    return Some((key, value));
                }
            } else if let Some(first) = *next {
                let locked = store.read_at(*shard);
                let slice = locked.slice(first);
                *next = slice.1;
                keys.extend(
                    slice.0.map(|slot| locked.entry(slot)).map(|it| (it.hash(), it.key.clone())),
                );
            } else {
                (*shard, *next) = (*shard + 1, Some(0));
            }
        }
        None
    }
}

impl<K: Clone + Eq, V: Clone> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
