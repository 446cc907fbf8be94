//! Iteration: the keys of one shard at a time, each looked up when its turn comes.

use std::fmt;
use std::iter::FusedIterator;

use super::inner::Inner;

/// Copies of a cache's entries, in no order. See [`Cache::iter`](super::Cache::iter).
pub struct Iter<'a, K, V> {
    inner: &'a Inner<K, V>,
    next_shard: usize,
    /// What is left of the shard before `next_shard`, with the hashes.
    keys: Vec<(u64, K)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(inner: &'a Inner<K, V>) -> Self {
        Self { inner, next_shard: 0, keys: Vec::new() }
    }
}

impl<K: Clone + Eq, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let Self { inner, next_shard, keys } = self;
        loop {
            if let Some((hash, key)) = keys.pop() {
                let value = inner.current(&inner.shards.lock(*next_shard - 1), hash, &key);
                if let Some(value) = value {
                    return Some((key, value));
                }
            } else if *next_shard < inner.shards.len() {
                let locked = inner.shards.lock(*next_shard);
                *next_shard += 1;
                keys.extend(locked.shard.iter().map(|(_, it)| (it.hash(), it.key.clone())));
            } else {
                return None;
            }
        }
    }
}

impl<K: Clone + Eq, V: Clone> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
