//! The short calls that load a key, or many keys, on a miss. `load` has their workings.

use std::collections::HashMap;
use std::convert::Infallible as Never;
use std::future::ready;
use std::hash::{BuildHasher, Hash};

use super::Cache;
use crate::load::{self, Certain, OwnError, Waiting, run_blocking};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Requests a key, and on a miss loads it and offers the value to the cache.
    ///
    /// A key has one loader at a time. Other callers wait and get its value, even if the policy
    /// refuses to store it. If the loader panics, one of them loads instead. If the key is
    /// written or removed meanwhile, the value is not cached, and no later caller gets it.
    ///
    /// For a borrowed key, a shared error or a life for this value, see [`fetch`](Self::fetch).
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
    #[doc(alias = "get_with", alias = "get_or_insert", alias = "or_insert_with")]
    pub fn get_or_insert_with(&self, key: K, loader: impl FnOnce() -> V) -> V {
        self.fetch(key).load::<Certain, _>(loader)
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail. The
    /// error goes to this caller alone: nothing is cached, and a waiter runs its own loader. So when
    /// the source is down the waiters fail one after another, where with [`fetch`](Self::fetch) they share
    /// one error.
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
        self.fetch(key).load::<OwnError, _>(loader)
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
    #[inline]
    #[doc(alias = "get_or_insert_async")]
    pub fn get_or_insert_with_async(
        &self,
        key: K,
        loader: impl Future<Output = V>,
    ) -> impl Future<Output = V> {
        self.fetch(key).load_async::<Certain, _>(loader)
    }

    /// The async form of [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    #[inline]
    pub fn try_get_or_insert_with_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, E>> {
        self.fetch(key).load_async::<OwnError, _>(loader)
    }

    /// Requests many keys, and calls `loader` once with those that are missing or due for a refresh, if
    /// there are any. It first waits for any of them that others are loading, so that it can stand in
    /// for a load that fails. Sets that overlap never deadlock.
    ///
    /// A key is absent from the result only if `loader` leaves it out, and any old value of it is then
    /// removed. Pairs for keys that it was not given are dropped.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// cache.insert(1, 10);
    /// let found = cache.get_or_insert_many([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [2, 3]);
    ///     [(2, 20)]
    /// });
    /// assert_eq!(found, [(1, 10), (2, 20)].into());
    /// ```
    ///
    /// # Panics
    ///
    /// If `loader`, or the weigher on one of its values, loads or updates a key of the same batch on
    /// the same thread.
    pub fn get_or_insert_many<P: IntoIterator<Item = (K, V)>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnOnce(Vec<K>) -> P,
    ) -> HashMap<K, V>
    where
        K: Clone,
    {
        let Ok(found) =
            self.try_get_or_insert_many(keys, |missing| Ok::<P, Never>(loader(missing)));
        found
    }

    /// Like [`get_or_insert_many`](Self::get_or_insert_many), for a loader that can fail. If it was
    /// only refreshing keys, and the cache still has them all, the caller gets those and no error.
    pub fn try_get_or_insert_many<P: IntoIterator<Item = (K, V)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnOnce(Vec<K>) -> Result<P, E>,
    ) -> Result<HashMap<K, V>, E>
    where
        K: Clone,
    {
        let (keys, waiting) = (self.hash_all(keys), Waiting::Thread(None));
        run_blocking(load::load_many(
            self.store(),
            keys,
            waiting,
            |missing| ready(loader(missing)),
            |it| it,
        ))
    }

    /// The async form of [`get_or_insert_many`](Self::get_or_insert_many).
    pub fn get_or_insert_many_async<P: IntoIterator<Item = (K, V)>, F: Future<Output = P>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnOnce(Vec<K>) -> F,
    ) -> impl Future<Output = HashMap<K, V>>
    where
        K: Clone,
    {
        let (store, keys) = (self.store(), self.hash_all(keys));
        async move {
            let Ok(found) =
                load::load_many(store, keys, Waiting::Task, loader, Ok::<P, Never>).await;
            found
        }
    }

    /// The async form of [`try_get_or_insert_many`](Self::try_get_or_insert_many).
    pub fn try_get_or_insert_many_async<
        P: IntoIterator<Item = (K, V)>,
        E,
        F: Future<Output = Result<P, E>>,
    >(
        &self,
        keys: impl IntoIterator<Item = K>,
        loader: impl FnOnce(Vec<K>) -> F,
    ) -> impl Future<Output = Result<HashMap<K, V>, E>>
    where
        K: Clone,
    {
        load::load_many(self.store(), self.hash_all(keys), Waiting::Task, loader, |it| it)
    }

    fn hash_all(&self, keys: impl IntoIterator<Item = K>) -> Vec<(u64, K)> {
        keys.into_iter().map(|key| (self.hash(&key), key)).collect()
    }
}
