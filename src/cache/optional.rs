//! The public calls whose loader may find nothing, and those that leave a refresh to a spawner.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;

use super::Cache;
use crate::load::{self, Claim, Loading, Optional};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a loader that may find nothing. Then
    /// nothing is cached, all who wait in this form get `None`, and a refresh removes the key.
    ///
    /// ```
    /// let users = checache::Cache::new(100);
    /// assert_eq!(users.get_or_insert_optional(7, || None), None);
    /// assert_eq!(users.get_or_insert_optional(7, || Some("new")), Some("new"));
    /// ```
    #[inline]
    pub fn get_or_insert_optional(&self, key: K, loader: impl FnOnce() -> Option<V>) -> Option<V> {
        let Ok(found) = self.try_get_or_insert_optional(key, || Ok::<_, Infallible>(loader()));
        found
    }

    /// Like [`get_or_insert_optional`](Self::get_or_insert_optional), for a loader that can also fail.
    /// The error goes to this caller alone.
    #[inline]
    pub fn try_get_or_insert_optional<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<V>, E> {
        self.load::<Optional, _>(key, loader)
    }

    /// The async form of [`get_or_insert_optional`](Self::get_or_insert_optional).
    pub async fn get_or_insert_optional_async(
        &self,
        key: K,
        loader: impl Future<Output = Option<V>>,
    ) -> Option<V> {
        let loader = async { Ok::<_, Infallible>(loader.await) };
        let Ok(found) = self.try_get_or_insert_optional_async(key, loader).await;
        found
    }

    /// The async form of [`try_get_or_insert_optional`](Self::try_get_or_insert_optional).
    #[inline]
    pub fn try_get_or_insert_optional_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Option<V>, E>>,
    ) -> impl Future<Output = Result<Option<V>, E>> {
        self.load_async::<Optional, _>(key, loader)
    }
}

impl<K, V, S: BuildHasher> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Like [`try_get_or_insert_optional`](Self::try_get_or_insert_optional), but no caller waits for a
    /// [refresh](crate::Builder::refresh_after). The old value is returned at once, and `spawn` gets a
    /// job that runs `loader`. A key that is missing is still loaded by its caller.
    ///
    /// A key has one job at a time. If the job is dropped, the next caller gets a new one. If it fails,
    /// that is counted and the error is dropped, so `loader` should log it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let (clock, minute) = (checache::ManualClock::new(), Duration::from_secs(60));
    /// let rates = checache::Cache::builder().capacity(10).refresh_after(minute).clock(&clock).build()?;
    /// rates.insert("EUR", 1.1);
    /// clock.advance(minute);
    ///
    /// let (ask_the_bank, mut thread) = (|| Ok::<_, std::io::Error>(Some(1.2)), None);
    /// let spawn = |job| thread = Some(std::thread::spawn(job));
    /// assert_eq!(rates.try_get_or_insert_spawning("EUR", ask_the_bank, spawn)?, Some(1.1));
    /// thread.unwrap().join().unwrap();
    /// assert_eq!(rates.get("EUR"), Some(1.2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn try_get_or_insert_spawning<E, R>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<Option<V>, E> + Send + 'static,
        spawn: impl FnOnce(Box<dyn FnOnce() + Send>) -> R,
    ) -> Result<Option<V>, E> {
        let hash = self.hash(&key);
        let (old, queued) = match load::claim_or_queue(&self.store, hash, key) {
            (Claim::Hit(old), Some(queued)) => (old, queued),
            (claim, _) => return load::load::<Optional, _, _, _>(&self.store, hash, claim, loader),
        };
        spawn(Box::new(move || {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            _ = load::load::<Optional, _, _, _>(&store, hash, Claim::Lead(load), loader);
        }));
        Ok(Some(old))
    }

    /// The async form of [`try_get_or_insert_spawning`](Self::try_get_or_insert_spawning), for any
    /// runtime.
    ///
    /// ```
    /// # async fn fetch(id: u64) -> std::io::Result<Option<u64>> { Ok(Some(id)) }
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let minute = std::time::Duration::from_secs(60);
    /// let cache = checache::Cache::builder().capacity(10).refresh_after(minute).build()?;
    /// assert_eq!(cache.try_get_or_insert_spawning_async(7, fetch(7), tokio::spawn).await?, Some(7));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # }).unwrap();
    /// ```
    pub async fn try_get_or_insert_spawning_async<E, R>(
        &self,
        key: K,
        loader: impl Future<Output = Result<Option<V>, E>> + Send + 'static,
        spawn: impl FnOnce(Pin<Box<dyn Future<Output = ()> + Send>>) -> R,
    ) -> Result<Option<V>, E> {
        let hash = self.hash(&key);
        let (old, queued) = match load::claim_or_queue(&self.store, hash, key) {
            (Claim::Hit(old), Some(queued)) => (old, queued),
            (claim, _) => {
                return Loading::<Optional, _, _, _, _>::new(&self.store, hash, || claim, loader)
                    .await;
            }
        };
        spawn(Box::pin(async move {
            let Some(store) = queued.store() else { return };
            let Some(load) = queued.start(&store) else { return };
            _ = Loading::<Optional, _, _, _, _>::new(&store, hash, || Claim::Lead(load), loader)
                .await;
        }));
        Ok(Some(old))
    }
}
