//! A cache as the store of the `cached` crate's attribute `concurrent_cached`.

use std::convert::Infallible;
use std::future::{Future, ready};
use std::hash::{BuildHasher, Hash};

use cached::{ConcurrentCacheBase, ConcurrentCached, ConcurrentCachedAsync};

use super::Cache;

type Done<T> = Result<T, Infallible>;

impl<K, V, S> ConcurrentCacheBase for Cache<K, V, S> {
    type Error = Infallible;

    fn cache_size(&self) -> Done<Option<usize>> {
        Ok(Some(self.len()))
    }

    fn cache_hits(&self) -> Option<u64> {
        Some(self.stats().hits())
    }

    fn cache_misses(&self) -> Option<u64> {
        Some(self.stats().misses())
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> ConcurrentCached<K, V> for Cache<K, V, S> {
    fn cache_get(&self, key: &K) -> Done<Option<V>> {
        Ok(self.get(key))
    }

    /// The old value is the one just before the write, which another thread's may come between.
    fn cache_set(&self, key: K, value: V) -> Done<Option<V>> {
        let old = self.peek(&key);
        self.insert(key, value);
        Ok(old)
    }

    fn cache_remove(&self, key: &K) -> Done<Option<V>> {
        Ok(self.remove(key))
    }

    fn cache_remove_entry(&self, key: &K) -> Done<Option<(K, V)>> {
        Ok(self.remove(key).map(|value| (key.clone(), value)))
    }

    fn cache_contains(&self, key: &K) -> Done<bool> {
        Ok(self.contains_key(key))
    }

    fn cache_clear(&self) -> Done<()> {
        self.clear();
        Ok(())
    }

    fn cache_reset(&self) -> Done<()> {
        self.cache_clear()
    }
}

/// None of these waits, so each is done by the time that it returns its future.
impl<K, V, S> ConcurrentCachedAsync<K, V> for Cache<K, V, S>
where
    K: Hash + Eq + Clone + Send,
    V: Clone + Send,
    S: BuildHasher,
{
    fn async_cache_get(&self, key: &K) -> impl Future<Output = Done<Option<V>>> + Send {
        ready(self.cache_get(key))
    }

    fn async_cache_set(&self, key: K, value: V) -> impl Future<Output = Done<Option<V>>> + Send {
        ready(self.cache_set(key, value))
    }

    fn async_cache_remove(&self, key: &K) -> impl Future<Output = Done<Option<V>>> + Send {
        ready(self.cache_remove(key))
    }

    fn async_cache_remove_entry(
        &self,
        key: &K,
    ) -> impl Future<Output = Done<Option<(K, V)>>> + Send {
        ready(self.cache_remove_entry(key))
    }

    fn async_cache_contains(&self, key: &K) -> impl Future<Output = Done<bool>> + Send {
        ready(self.cache_contains(key))
    }

    fn async_cache_clear(&self) -> impl Future<Output = Done<()>> + Send {
        ready(self.cache_clear())
    }

    fn async_cache_reset(&self) -> impl Future<Output = Done<()>> + Send {
        ready(self.cache_reset())
    }
}
