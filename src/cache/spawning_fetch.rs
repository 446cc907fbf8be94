//! A [`Fetch`] that leaves any refresh to a spawner. Its loader must be able to outlive the call.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::Fetch;
use crate::load::{AsyncJob, Certain, FetchKey, Form, Job, SharedError, SharedErrorOrNothing};

/// A [`Fetch`] with a [`spawner`](Fetch::spawner). It has the same calls, for loaders that are `Send` and
/// `'static`.
#[must_use = "nothing is requested until a loader is given"]
pub struct SpawningFetch<'a, K, V, Q, Spawn> {
    fetch: Fetch<'a, K, V, Q>,
    spawn: Spawn,
}

impl<'a, K, V, Q> Fetch<'a, K, V, Q> {
    /// Lets no caller wait for a [refresh](crate::Builder::refresh_after). The old value is returned at once,
    /// and `spawn` gets a job that runs the loader: a boxed closure, or for an async loader a boxed future.
    /// A key that is missing is still loaded by its caller.
    ///
    /// A key has one job at a time. If the job is dropped, the next caller gets a new one. If it fails,
    /// that is counted and the error reaches only callers that wait for the key, so the loader should log it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let (clock, minute) = (checache::ManualClock::new(), Duration::from_secs(60));
    /// let rates = checache::Cache::builder().capacity(10).refresh_after(minute).clock(&clock).build()?;
    /// rates.insert("EUR", 1.1);
    /// clock.advance(minute);
    ///
    /// let mut thread = None;
    /// let rate = rates.fetch("EUR").spawner(|job| thread = Some(std::thread::spawn(job))).or_load(|| 1.2);
    /// assert_eq!(rate, 1.1);
    /// thread.unwrap().join().unwrap();
    /// assert_eq!(rates.get("EUR"), Some(1.2));
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn spawner<Spawn>(self, spawn: Spawn) -> SpawningFetch<'a, K, V, Q, Spawn> {
        SpawningFetch { fetch: self, spawn }
    }
}

impl<K, V, Q, Spawn> SpawningFetch<'_, K, V, Q, Spawn>
where
    K: Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: FetchKey<K>,
{
    /// See [`Fetch::ttl`].
    pub fn ttl(self, time_to_live: Duration) -> Self {
        Self { fetch: self.fetch.ttl(time_to_live), ..self }
    }

    pub(super) fn load<F: Form<V, T>, T, R>(
        self,
        loader: impl FnOnce() -> T + Send + 'static,
    ) -> F::Output
    where
        Spawn: FnOnce(Job) -> R,
    {
        let Self { fetch, spawn } = self;
        fetch.request().load_or_spawn::<F, _, _>(fetch.store, fetch.key, loader, spawn)
    }

    pub(super) fn load_async<F, L, R>(self, loader: L) -> impl Future<Output = F::Output>
    where
        F: Form<V, L::Output> + 'static,
        L: Future + Send + 'static,
        Spawn: FnOnce(AsyncJob) -> R,
    {
        let Self { fetch, spawn } = self;
        fetch.request().load_or_spawn_async::<F, _, _>(fetch.store, fetch.key, loader, spawn)
    }

    /// See [`Fetch::or_load`].
    pub fn or_load<R>(self, loader: impl FnOnce() -> V + Send + 'static) -> V
    where
        Spawn: FnOnce(Job) -> R,
    {
        self.load::<Certain, _, _>(loader)
    }

    /// See [`Fetch::or_try_load`].
    pub fn or_try_load<E: Send + Sync + 'static, R>(
        self,
        loader: impl FnOnce() -> Result<V, E> + Send + 'static,
    ) -> Result<V, Arc<E>>
    where
        Spawn: FnOnce(Job) -> R,
    {
        self.load::<SharedError, _, _>(loader)
    }

    /// See [`Fetch::or_try_find`].
    pub fn or_try_find<E: Send + Sync + 'static, R>(
        self,
        loader: impl FnOnce() -> Result<Option<V>, E> + Send + 'static,
    ) -> Result<Option<V>, Arc<E>>
    where
        Spawn: FnOnce(Job) -> R,
    {
        self.load::<SharedErrorOrNothing, _, _>(loader)
    }

    /// See [`Fetch::or_load_async`].
    ///
    /// ```
    /// # async fn look_up(id: u64) -> u64 { id }
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let minute = std::time::Duration::from_secs(60);
    /// let cache = checache::Cache::builder().capacity(10).refresh_after(minute).build().unwrap();
    /// assert_eq!(cache.fetch(7).spawner(tokio::spawn).or_load_async(look_up(7)).await, 7);
    /// # });
    /// ```
    pub fn or_load_async<R>(
        self,
        loader: impl Future<Output = V> + Send + 'static,
    ) -> impl Future<Output = V>
    where
        Spawn: FnOnce(AsyncJob) -> R,
    {
        self.load_async::<Certain, _, _>(loader)
    }

    /// See [`Fetch::or_try_load_async`].
    pub fn or_try_load_async<E: Send + Sync + 'static, R>(
        self,
        loader: impl Future<Output = Result<V, E>> + Send + 'static,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        Spawn: FnOnce(AsyncJob) -> R,
    {
        self.load_async::<SharedError, _, _>(loader)
    }

    /// See [`Fetch::or_try_find_async`].
    pub fn or_try_find_async<E: Send + Sync + 'static, R>(
        self,
        loader: impl Future<Output = Result<Option<V>, E>> + Send + 'static,
    ) -> impl Future<Output = Result<Option<V>, Arc<E>>>
    where
        Spawn: FnOnce(AsyncJob) -> R,
    {
        self.load_async::<SharedErrorOrNothing, _, _>(loader)
    }
}

impl<K, V, Q, Spawn> fmt::Debug for SpawningFetch<'_, K, V, Q, Spawn> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("SpawningFetch").field("fetch", &self.fetch).finish_non_exhaustive()
    }
}
