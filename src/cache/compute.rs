//! The public calls that change an entry's value or its life.

use std::convert::identity;
use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use crate::load::{self, Change, Waiting, run_blocking};
use crate::store::{lives, nanoseconds};

/// The value that a key has after a change, if it had `old` before.
fn value_after<V>(change: Change<V>, old: Option<V>) -> Option<V> {
    match change {
        Change::Keep => old,
        Change::Put(value) | Change::Amend(value) => Some(value),
        Change::Remove => None,
    }
}

fn put_or_remove<V>(value: Option<V>) -> Change<V> {
    value.map_or(Change::Remove, Change::Put)
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Atomically makes the [`Change`] that `decide` chooses for a key's value, or for its absence. Returns
    /// the value that was kept or given, or `None` after a removal. It is no request, and a write is a
    /// [`force_insert`](Self::force_insert).
    ///
    /// Updates and loads of one key take turns. `decide` runs under no lock, and runs again if another call
    /// wrote or removed the key meanwhile, so it must not do that itself.
    ///
    /// ```
    /// use checache::{Cache, Change};
    ///
    /// // Three calls a minute. Counting one does not start the minute again.
    /// let calls = Cache::builder().capacity(100).time_to_live(std::time::Duration::from_secs(60)).build()?;
    /// let count = || {
    ///     calls.compute("client", |count| match count {
    ///         None => Change::Put(1),
    ///         Some(3..) => Change::Keep,
    ///         Some(count) => Change::Amend(count + 1),
    ///     })
    /// };
    /// assert_eq!([count(), count(), count(), count()], [1, 2, 3, 3].map(Some));
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If `decide` loads or updates its own key on the same thread, or keeps writing it.
    #[doc(
        alias = "and_compute_with",
        alias = "or_insert_with_if",
        alias = "replace",
        alias = "remove_if"
    )]
    pub fn compute(&self, key: K, mut decide: impl FnMut(Option<V>) -> Change<V>) -> Option<V> {
        run_blocking(self.compute_waiting(key, Waiting::Thread(None), |old| ready(decide(old))))
    }

    /// The async form of [`compute`](Self::compute). If this future is dropped, nothing changes.
    pub fn compute_async<F: Future<Output = Change<V>>>(
        &self,
        key: K,
        decide: impl FnMut(Option<V>) -> F,
    ) -> impl Future<Output = Option<V>> {
        self.compute_waiting(key, Waiting::Task, decide)
    }

    fn compute_waiting<F: Future<Output = Change<V>>>(
        &self,
        key: K,
        waiting: Waiting,
        mut decide: impl FnMut(Option<V>) -> F,
    ) -> impl Future<Output = Option<V>> {
        let (store, hash) = (self.store(), self.hash(&key));
        async move {
            let mut seen = None;
            let decide = |old: Option<V>| {
                seen.clone_from(&old);
                decide(old)
            };
            let change = load::compute(store, hash, key, waiting, decide, identity).await;
            value_after(change, seen)
        }
    }

    /// Like [`compute`](Self::compute), where `Some` is a [`Change::Put`] and `None` a [`Change::Remove`].
    ///
    /// ```
    /// let visits = checache::Cache::new(100);
    /// visits.update("/", |count| Some(count.unwrap_or(0) + 1));
    /// assert_eq!(visits.update("/", |count| Some(count.unwrap_or(0) + 1)), Some(2));
    /// ```
    #[doc(alias = "and_upsert_with")]
    pub fn update(&self, key: K, mut change: impl FnMut(Option<V>) -> Option<V>) -> Option<V> {
        let (hash, change) = (self.hash(&key), |old| ready(change(old)));
        let waiting = Waiting::Thread(None);
        value_after(
            run_blocking(load::compute(self.store(), hash, key, waiting, change, put_or_remove)),
            None,
        )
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
        let (store, hash) = (self.store(), self.hash(&key));
        async move {
            value_after(
                load::compute(store, hash, key, Waiting::Task, change, put_or_remove).await,
                None,
            )
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Gives a key's entry a new time to live, longer or shorter, which starts now. Returns false if the key has
    /// no live entry. The value, its place and its time to refresh stay as they are, and its idle time ends.
    ///
    /// If the life is cut short, a refresh that is running is not cached, and an update runs again.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let sessions = checache::Cache::new(100);
    /// sessions.insert("visitor", 7);
    /// assert!(sessions.set_ttl("visitor", Duration::from_secs(1800)));
    /// assert!(sessions.peek_info("visitor").unwrap().time_left().is_some());
    /// ```
    #[doc(alias = "expire_after_update", alias = "expire")]
    pub fn set_ttl<Q: Hash + Equivalent<K> + ?Sized>(
        &self,
        key: &Q,
        time_to_live: Duration,
    ) -> bool {
        lives::set_ttl(self.store(), self.hash(key), key, nanoseconds(time_to_live))
    }
}
