//! Loader calls that [`Cache::fetch`] covers. They keep working, and the manual does not show them.
//!
//! Those whose error is not in an `Arc` give it to their own caller alone, and a waiter then runs its own loader.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::Cache;
use crate::load::{OwnError, OwnErrorOrNothing};

#[doc(hidden)]
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub fn try_get_or_insert_shared<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        self.fetch(key).or_try_load(loader)
    }

    #[inline]
    pub fn try_get_or_insert_shared_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>> {
        self.fetch(key).or_try_load_async(loader)
    }

    #[inline]
    pub fn try_get_or_insert_by_ref<Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.fetch_by_ref(key).load::<OwnError, _>(loader)
    }

    #[inline]
    pub fn try_get_or_insert_by_ref_async<
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E,
    >(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, E>> {
        self.fetch_by_ref(key).load_async::<OwnError, _>(loader)
    }

    #[inline]
    pub fn get_or_insert_optional(&self, key: K, loader: impl FnOnce() -> Option<V>) -> Option<V> {
        let Ok(found) = self.try_get_or_insert_optional(key, || Ok::<_, Infallible>(loader()));
        found
    }

    pub async fn get_or_insert_optional_async(
        &self,
        key: K,
        loader: impl Future<Output = Option<V>>,
    ) -> Option<V> {
        let loader = async { Ok::<_, Infallible>(loader.await) };
        let Ok(found) = self.try_get_or_insert_optional_async(key, loader).await;
        found
    }

    #[inline]
    pub fn try_get_or_insert_optional<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<V>, E> {
        self.fetch(key).load::<OwnErrorOrNothing, _>(loader)
    }

    #[inline]
    pub fn try_get_or_insert_optional_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Option<V>, E>>,
    ) -> impl Future<Output = Result<Option<V>, E>> {
        self.fetch(key).load_async::<OwnErrorOrNothing, _>(loader)
    }
}

#[doc(hidden)]
impl<K, V, S: BuildHasher> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn try_get_or_insert_spawning<E, R>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<Option<V>, E> + Send + 'static,
        spawn: impl FnOnce(Box<dyn FnOnce() + Send>) -> R,
    ) -> Result<Option<V>, E> {
        self.fetch(key).spawner(spawn).load::<OwnErrorOrNothing, _, _>(loader)
    }

    pub async fn try_get_or_insert_spawning_async<E, R>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Option<V>, E>> + Send + 'static,
        spawn: impl FnOnce(Pin<Box<dyn Future<Output = ()> + Send>>) -> R,
    ) -> Result<Option<V>, E> {
        self.fetch(key).spawner(spawn).load_async::<OwnErrorOrNothing, _, _>(loader).await
    }
}
