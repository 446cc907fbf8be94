//! A cache as the store of the `cached` crate's attribute `concurrent_cached`.
//!
//! `docs/adapters.md` lists where a cache differs from that crate's own stores.

use std::convert::Infallible;
use std::future::{Future, ready};
use std::hash::{BuildHasher, Hash};

use cached::{ConcurrentCacheBase, ConcurrentCached, ConcurrentCachedAsync};

use super::Cache;
use crate::Cause;

type Done<T> = Result<T, Infallible>;

impl<K, V, S> Cache<K, V, S> {
    /// The hits, the misses, and what `cached` calls evictions: entries that were evicted, had
    /// expired or were removed.
    fn memo_counts(&self) -> [u64; 3] {
        let stats = self.stats();
        let causes = [Cause::Capacity, Cause::Expired, Cause::Removed];
        [stats.hits(), stats.misses(), causes.map(|cause| stats.evictions(cause)).iter().sum()]
    }

    /// A reset only moves the zero of these, since exported counters must never fall.
    fn memo_counts_since_reset(&self) -> [u64; 3] {
        let zero = *self.monitor().counts_at_reset.lock();
        let counts = self.memo_counts();
        std::array::from_fn(|at| counts[at].saturating_sub(zero[at]))
    }
}

impl<K, V, S> ConcurrentCacheBase for Cache<K, V, S> {
    type Error = Infallible;

    fn cache_size(&self) -> Done<Option<usize>> {
        Ok(Some(self.len()))
    }

    fn cache_hits(&self) -> Option<u64> {
        let [hits, _, _] = self.memo_counts_since_reset();
        Some(hits)
    }

    fn cache_misses(&self) -> Option<u64> {
        let [_, misses, _] = self.memo_counts_since_reset();
        Some(misses)
    }

    fn cache_evictions(&self) -> Option<u64> {
        let [_, _, evictions] = self.memo_counts_since_reset();
        Some(evictions)
    }

    fn cache_capacity(&self) -> Option<usize> {
        Some(self.capacity().try_into().unwrap_or(usize::MAX))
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
        self.clear();
        self.cache_reset_metrics()
    }

    fn cache_reset_metrics(&self) -> Done<()> {
        let counts = self.memo_counts();
        *self.monitor().counts_at_reset.lock() = counts;
        Ok(())
    }

    /// Runs as a loader, so its result is not stored if the key is removed meanwhile.
    fn cache_get_or_set_with<F: FnOnce() -> V>(&self, key: K, make: F) -> Done<V> {
        Ok(self.get_or_insert_with(key, make))
    }

    fn cache_try_get_or_set_with<F: FnOnce() -> Result<V, E>, E>(
        &self,
        key: K,
        make: F,
    ) -> Done<Result<V, E>> {
        Ok(self.try_get_or_insert_with(key, make))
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

    fn async_cache_reset_metrics(&self) -> impl Future<Output = Done<()>> + Send {
        ready(self.cache_reset_metrics())
    }
}
