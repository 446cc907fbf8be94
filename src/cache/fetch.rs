//! One request with a loader, whose options compose. `load` has its workings.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use crate::load::{
    BorrowedKey, Certain, FetchKey, Form, OwnedKey, Request, SharedError, SharedErrorOrNothing,
};
use crate::store::Store;

/// A request for a key that has yet to be given its loader. See [`Cache::fetch`].
///
/// | Choose | With |
/// |---|---|
/// | The key | [`Cache::fetch`], [`Cache::fetch_by_ref`] or [`Cache::fetch_equivalent`] |
/// | Any options | [`ttl`](Self::ttl), [`spawner`](Self::spawner) |
/// | The loader | [`or_load`](Self::or_load), [`or_try_load`](Self::or_try_load) or [`or_try_find`](Self::or_try_find), or their `_async` forms |
#[must_use = "nothing is requested until a loader is given"]
pub struct Fetch<'a, K, V, Q = OwnedKey<K>> {
    pub(super) store: &'a Arc<Store<K, V>>,
    hash: u64,
    pub(super) key: Q,
    time_to_live: Option<Duration>,
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Starts a request that loads its key on a miss, as
    /// [`get_or_insert_with`](Self::get_or_insert_with) does, and takes options. All who wait for the
    /// load share its error, so a source that is down is asked once.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let ports = checache::Cache::new(100);
    /// assert_eq!(ports.fetch("ssh").or_load(|| 22), 22);
    ///
    /// let minute = Duration::from_secs(60);
    /// assert_eq!(ports.fetch("http").ttl(minute).or_try_load(|| "80".parse()), Ok(80));
    /// assert!(ports.fetch("gopher").or_try_load(|| "seventy".parse()).is_err());
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[doc(alias = "try_get_with", alias = "optionally_get_with", alias = "or_try_insert_with")]
    pub fn fetch(&self, key: K) -> Fetch<'_, K, V> {
        Fetch { store: &self.store, hash: self.hash(&key), key: OwnedKey(key), time_to_live: None }
    }

    /// Like [`fetch`](Self::fetch), for a borrowed key. Only the caller that loads it makes a copy.
    ///
    /// ```
    /// let lengths: checache::Cache<String, usize> = checache::Cache::new(100);
    /// assert_eq!(lengths.fetch_by_ref("four").or_load(|| 4), 4);
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[doc(
        alias = "get_with_by_ref",
        alias = "try_get_with_by_ref",
        alias = "optionally_get_with_by_ref"
    )]
    pub fn fetch_by_ref<'q, Q>(
        &self,
        key: &'q Q,
    ) -> Fetch<'_, K, V, BorrowedKey<'q, Q, impl FnOnce(&'q Q) -> K + use<'q, Q, K, V, S>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        self.fetch_equivalent(key, Q::to_owned)
    }

    /// Like [`fetch`](Self::fetch), for anything that is [`Equivalent`] to a key. `own` makes the key if this
    /// caller loads it. Like a key's `Clone`, it runs under a lock and must not use the cache.
    ///
    /// ```
    /// #[derive(Hash)]
    /// struct Name<'a>(u32, &'a str);
    ///
    /// impl checache::Equivalent<(u32, String)> for Name<'_> {
    ///     fn equivalent(&self, key: &(u32, String)) -> bool {
    ///         self.0 == key.0 && self.1 == key.1
    ///     }
    /// }
    ///
    /// let ages = checache::Cache::new(100);
    /// let age = ages.fetch_equivalent(&Name(7, "oak"), |name| (name.0, name.1.to_string())).or_load(|| 300);
    /// assert_eq!(ages.get(&(7, "oak".to_string())), Some(age));
    /// ```
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn fetch_equivalent<'q, Q, F>(
        &self,
        key: &'q Q,
        own: F,
    ) -> Fetch<'_, K, V, BorrowedKey<'q, Q, F>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        F: FnOnce(&'q Q) -> K,
    {
        Fetch {
            store: &self.store,
            hash: self.hash(key),
            key: BorrowedKey { key, own },
            time_to_live: None,
        }
    }
}

impl<'a, K, V, Q> Fetch<'a, K, V, Q> {
    /// Gives the value this time to live in place of the cache's, if this request loads or refreshes it.
    #[inline]
    pub fn ttl(self, time_to_live: Duration) -> Self {
        Self { time_to_live: Some(time_to_live), ..self }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn request(&self) -> Request<'a, K, V> {
        Request { store: self.store, hash: self.hash, lifetime: self.time_to_live }
    }
}

impl<K: Eq, V: Clone, Q: FetchKey<K>> Fetch<'_, K, V, Q> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn load<F: Form<V, T>, T>(self, loader: impl FnOnce() -> T) -> F::Output {
        self.request().load::<F, _>(self.key, loader)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn load_async<F: Form<V, L::Output>, L: Future>(
        self,
        loader: L,
    ) -> impl Future<Output = F::Output> {
        self.request().load_async::<F, _, _>(self.key, loader)
    }

    /// Makes the request, with a loader that cannot fail.
    ///
    /// # Panics
    ///
    /// As [`Cache::get_or_insert_with`] does, like the other loaders here.
    #[inline]
    pub fn or_load(self, loader: impl FnOnce() -> V) -> V {
        self.load::<Certain, _>(loader)
    }

    /// Makes the request, with a loader that can fail. Nothing is cached then, and all who wait with the same
    /// type of error get this one.
    #[inline]
    pub fn or_try_load<E: Send + Sync + 'static>(
        self,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        self.load::<SharedError, _>(loader)
    }

    /// Like [`or_try_load`](Self::or_try_load), with a loader that may also find nothing. Then nothing is
    /// cached, all who wait in this form get `None`, and a refresh removes the key.
    ///
    /// ```
    /// let users = checache::Cache::new(100);
    /// assert_eq!(users.fetch(7).or_try_find(|| Ok::<_, ()>(None)), Ok(None));
    /// assert_eq!(users.fetch(7).or_try_find(|| Ok::<_, ()>(Some("new"))), Ok(Some("new")));
    /// ```
    #[inline]
    pub fn or_try_find<E: Send + Sync + 'static>(
        self,
        loader: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<V>, Arc<E>> {
        self.load::<SharedErrorOrNothing, _>(loader)
    }

    /// The async form of [`or_load`](Self::or_load), for any runtime. `loader` is polled only if this caller
    /// loads. If this future is dropped, a waiter loads instead.
    #[inline]
    pub fn or_load_async(self, loader: impl Future<Output = V>) -> impl Future<Output = V> {
        self.load_async::<Certain, _>(loader)
    }

    /// The async form of [`or_try_load`](Self::or_try_load).
    #[inline]
    pub fn or_try_load_async<E: Send + Sync + 'static>(
        self,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>> {
        self.load_async::<SharedError, _>(loader)
    }

    /// The async form of [`or_try_find`](Self::or_try_find).
    #[inline]
    pub fn or_try_find_async<E: Send + Sync + 'static>(
        self,
        loader: impl Future<Output = Result<Option<V>, E>>,
    ) -> impl Future<Output = Result<Option<V>, Arc<E>>> {
        self.load_async::<SharedErrorOrNothing, _>(loader)
    }
}

/// Shows no key.
impl<K, V, Q> fmt::Debug for Fetch<'_, K, V, Q> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Fetch").field("ttl", &self.time_to_live).finish_non_exhaustive()
    }
}
