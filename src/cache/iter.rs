//! Iteration, by copies of one shard at a time.

use std::fmt;
use std::iter::FusedIterator;

use super::inner::Inner;

/// Copies of a cache's entries, in no order. See [`Cache::iter`](super::Cache::iter).
pub struct Iter<'a, K, V> {
    inner: &'a Inner<K, V>,
    next_shard: usize,
    /// Each with the time that it expires.
    keys: Vec<(K, u64)>,
    values: Vec<V>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(inner: &'a Inner<K, V>) -> Self {
        Self { inner, next_shard: 0, keys: Vec::new(), values: Vec::new() }
    }
}

impl<K: Clone, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        loop {
            // The lists are apart so that a panic in `Clone` drops nothing under the lock.
            self.keys.truncate(self.values.len());
            if let Some(((key, due), value)) = self.keys.pop().zip(self.values.pop()) {
                if self.inner.expiry.now().is_none_or(|now| now < due) {
                    return Some((key, value));
                }
            } else if self.next_shard < self.inner.shards.len() {
                let locked = self.inner.shards.lock(self.next_shard);
                self.next_shard += 1;
                for (slot, entry) in locked.shard.iter() {
                    self.keys.push((entry.key.clone(), locked.shard.due(slot)));
                    self.values.push(entry.value.clone());
                }
            } else {
                return None;
            }
        }
    }
}

impl<K: Clone, V: Clone> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
