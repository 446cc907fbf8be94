//! The public calls that run the user's code for a key. `load` has their workings.

use std::collections::HashMap;
use std::convert::Infallible as Never;
use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::Cache;
use crate::load::{self, Errors, Infallible, Loading, Own, Shared, Waiting, at_once};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    #[inline(always)]
    pub(super) fn load<E: Errors<V, T>, T>(&self, key: K, loader: impl FnOnce() -> T) -> E::Output {
        let (store, hash) = (self.store(), self.hash(&key));
        load::load::<E, _, _, _>(store, hash, load::claim(store, hash, key, true), loader)
    }

    #[inline(always)]
    pub(super) fn load_async<E: Errors<V, F::Output>, F: Future>(
        &self,
        key: K,
        loader: F,
    ) -> impl Future<Output = E::Output> {
        let (store, hash) = (self.store(), self.hash(&key));
        Loading::<E, _, _, _, _>::new(
            store,
            hash,
            move || load::claim(store, hash, key, true),
            loader,
        )
    }

    /// Requests a key, and on a miss loads it and offers the value to the cache.
    ///
    /// A key has one loader at a time. Other callers wait and get its value, even if the policy
    /// refuses to store it. If the loader panics, one of them loads instead. If the key is
    /// written or removed meanwhile, the value is not cached, and no later caller gets it.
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
        self.load::<Infallible, _>(key, loader)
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
        self.load::<Own, _>(key, loader)
    }

    /// Like [`try_get_or_insert_with`](Self::try_get_or_insert_with), but all who wait in this form,
    /// with the same type of error, get the one error. A source that is down is then asked once.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// let error = cache.try_get_or_insert_shared("port", || "http".parse::<u16>()).unwrap_err();
    /// assert_eq!(error.to_string(), "invalid digit found in string");
    /// ```
    #[inline]
    pub fn try_get_or_insert_shared<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        self.load::<Shared, _>(key, loader)
    }

    /// Like [`try_get_or_insert_with`](Self::try_get_or_insert_with), for a borrowed key, which is
    /// copied only on a miss. A `get` before the load would count that miss twice.
    ///
    /// ```
    /// let ports: checache::Cache<String, u16> = checache::Cache::new(100);
    /// assert_eq!(ports.try_get_or_insert_by_ref("http", || "80".parse()), Ok(80));
    /// ```
    #[inline]
    pub fn try_get_or_insert_by_ref<Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let (store, hash) = (self.store(), self.hash(key));
        load::load::<Own, _, _, _>(store, hash, load::claim_by_ref(store, hash, key), loader)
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
    pub fn get_or_insert_with_async(
        &self,
        key: K,
        loader: impl Future<Output = V>,
    ) -> impl Future<Output = V> {
        self.load_async::<Infallible, _>(key, loader)
    }

    /// The async form of [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    #[inline]
    pub fn try_get_or_insert_with_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, E>> {
        self.load_async::<Own, _>(key, loader)
    }

    /// The async form of [`try_get_or_insert_shared`](Self::try_get_or_insert_shared).
    #[inline]
    pub fn try_get_or_insert_shared_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>> {
        self.load_async::<Shared, _>(key, loader)
    }

    /// The async form of [`try_get_or_insert_by_ref`](Self::try_get_or_insert_by_ref).
    #[inline]
    pub fn try_get_or_insert_by_ref_async<
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E,
    >(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, E>> {
        let (store, hash) = (self.store(), self.hash(key));
        Loading::<Own, _, _, _, _>::new(
            store,
            hash,
            move || load::claim_by_ref(store, hash, key),
            loader,
        )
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
        at_once(load::load_many(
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
    pub fn update(&self, key: K, mut change: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        let hash = self.hash(&key);
        at_once(load::update(self.store(), hash, key, Waiting::Thread(None), |old| {
            ready(change(old))
        }))
    }

    /// The async form of [`update`](Self::update). If this future is dropped, nothing changes.
    ///
    /// ```
    /// # futures_lite::future::block_on(async {
    /// let visits = checache::Cache::new(100);
    /// let count = visits.update_async("/", |count| async move { Some(count.unwrap_or(0) + 1) });
    /// assert_eq!(count.await, Some(1));
    /// # });
    /// ```
    pub fn update_async<F: Future<Output = Option<V>>>(
        &self,
        key: K,
        change: impl FnMut(Option<V>) -> F,
    ) -> impl Future<Output = Option<V>> {
        load::update(self.store(), self.hash(&key), key, Waiting::Task, change)
    }
}
