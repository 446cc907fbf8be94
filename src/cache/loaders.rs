//! The public calls that run the user's code for a key. `load` has their workings.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use super::Cache;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Requests a key, and on a miss loads it and offers the value to the cache.
    ///
    /// A key has one loader at a time. Other callers wait and get its value, even if the policy
    /// refuses to store it. If the loader panics, one of them loads instead. If the key is
    /// written or removed meanwhile, the value goes to this caller alone.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_with("answer", || 42), 42);
    /// assert_eq!(cache.get_or_insert_with("answer", || unreachable!()), 42);
    /// ```
    ///
    /// # Panics
    ///
    /// If `loader` loads or updates its own key on the same thread. Loaders on different threads
    /// that wait for each other's keys deadlock, as two mutexes would.
    #[inline]
    pub fn get_or_insert_with(&self, key: K, loader: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<V, Infallible>(loader()));
        value
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail. The
    /// error goes to this caller alone: nothing is cached, and a waiter runs its own loader.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// assert!(cache.try_get_or_insert_with("port", || "http".parse::<u16>()).is_err());
    /// assert_eq!(cache.try_get_or_insert_with("port", || "80".parse()), Ok(80));
    /// ```
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.inner.load((self.hash(&key), key), true, loader)
    }

    /// Like [`try_get_or_insert_with`](Self::try_get_or_insert_with), for a borrowed key, which is
    /// copied only on a miss. A `get` before the load would count that miss twice.
    ///
    /// ```
    /// let ports: checache::Cache<String, u16> = checache::Cache::new(100);
    /// assert_eq!(ports.try_get_or_insert_by_ref("http", || "80".parse()), Ok(80));
    /// ```
    #[inline]
    pub fn try_get_or_insert_by_ref<Q: Hash + Eq + ToOwned<Owned = K> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let hash = self.hash(key);
        match self.inner.get(hash, key) {
            Some(value) => Ok(value),
            None => self.inner.load((hash, key.to_owned()), false, loader),
        }
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), on any async runtime. `loader` is
    /// polled only on a miss. If this future is dropped, a waiter loads instead.
    ///
    /// Threads and tasks wait for each other's loads, so do not make the blocking calls on a
    /// thread that runs tasks.
    ///
    /// ```
    /// # async fn fetch(id: u64) -> String { id.to_string() }
    /// # futures_lite::future::block_on(async {
    /// let cache = checache::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_with_async(7, fetch(7)).await, "7");
    /// # });
    /// ```
    pub async fn get_or_insert_with_async(&self, key: K, loader: impl Future<Output = V>) -> V {
        let loader = async { Ok::<V, Infallible>(loader.await) };
        let Ok(value) = self.try_get_or_insert_with_async(key, loader).await;
        value
    }

    /// The async form of [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_with_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.inner.load_async((self.hash(&key), key), true, loader).await
    }

    /// The async form of [`try_get_or_insert_by_ref`](Self::try_get_or_insert_by_ref).
    pub async fn try_get_or_insert_by_ref_async<Q: Hash + Eq + ToOwned<Owned = K> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
    {
        let hash = self.hash(key);
        if let Some(value) = self.inner.get(hash, key) {
            return Ok(value);
        }
        self.inner.load_async((hash, key.to_owned()), false, loader).await
    }

    /// Atomically replaces a key's value, or its absence, by what `change` makes of it, and
    /// returns that. `None` removes the key. The write is a [`force_insert`](Self::force_insert).
    ///
    /// Updates and loads of one key take turns. `change` runs under no lock, and runs again if
    /// another call inserted or removed the key meanwhile, so it must not do that itself.
    ///
    /// ```
    /// let visits = checache::Cache::new(100);
    /// visits.update("/", |count| Some(count.unwrap_or(0) + 1));
    /// assert_eq!(visits.update("/", |count| Some(count.unwrap_or(0) + 1)), Some(2));
    /// ```
    ///
    /// # Panics
    ///
    /// If `change` loads or updates its own key on the same thread, or keeps writing it.
    pub fn update(&self, key: K, change: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        self.inner.update(self.hash(&key), key, change)
    }
}
