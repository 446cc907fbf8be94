//! Filling a missing entry by hand.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::Cache;
use crate::load::{Load, Waiting, run_blocking};
use crate::store::Admission;

/// A key's value, or the right to load it. See [`Cache::entry`].
///
/// There is no third case, so a `match` needs no wildcard.
#[derive(Debug)]
#[must_use]
pub enum Entry<'a, K: Eq, V> {
    /// The value that the cache held, or that another caller has just loaded.
    Occupied(V),
    /// There is none, and this caller is to supply it.
    Vacant(VacantEntry<'a, K, V>),
}

/// The one load of a key, under way. Other loaders of the key wait while it lives.
///
/// It holds no lock, so it may be sent to another thread or held across an await. Dropped, it counts
/// as a failed load, and a waiter takes over.
#[must_use = "dropping it gives up the load"]
pub struct VacantEntry<'a, K: Eq, V>(Load<'a, K, V>);

impl<K: Eq, V: Clone> VacantEntry<'_, K, V> {
    /// Offers the value to the cache, gives it to the waiters, and returns it. If the key has been
    /// written or removed since [`Cache::entry`], the value is not cached.
    pub fn insert(mut self, value: V) -> V {
        self.0.fill(&value, None);
        value
    }

    /// Like [`insert`](Self::insert), with a time to live in place of the cache's.
    pub fn insert_with_ttl(mut self, value: V, time_to_live: Duration) -> V {
        self.0.fill(&value, Some(time_to_live));
        value
    }

    /// Like [`insert`](Self::insert), but returns what became of the value.
    ///
    /// ```
    /// use checache::{Admission, Cache, Entry};
    ///
    /// let cache = Cache::new(100);
    /// let Entry::Vacant(guard) = cache.entry("answer") else { unreachable!() };
    /// cache.remove("answer");
    /// assert_eq!(guard.offer(42), Admission::Outdated);
    /// ```
    pub fn offer(mut self, value: V) -> Admission {
        self.0.fill(&value, None)
    }

    /// Like [`offer`](Self::offer), with a time to live in place of the cache's.
    pub fn offer_with_ttl(mut self, value: V, time_to_live: Duration) -> Admission {
        self.0.fill(&value, Some(time_to_live))
    }
}

impl<K: Eq, V> fmt::Debug for VacantEntry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("VacantEntry").finish_non_exhaustive()
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Requests a key, and on a miss makes this caller its loader. If the key is being loaded, it
    /// waits for that. It starts no refresh.
    ///
    /// A thread that holds a [`VacantEntry`] and asks for the same key again waits for ever, as it
    /// would for a mutex.
    ///
    /// ```
    /// use checache::{Cache, Entry};
    ///
    /// let cache = Cache::new(100);
    /// let (value, is_fresh) = match cache.entry("answer") {
    ///     Entry::Occupied(value) => (value, false),
    ///     Entry::Vacant(guard) => (guard.insert(42), true),
    /// };
    /// assert_eq!((value, is_fresh), (42, true));
    /// ```
    #[doc(alias = "get_value_or_guard")]
    pub fn entry(&self, key: K) -> Entry<'_, K, V> {
        run_blocking(self.wait_for_entry(key, Waiting::Thread(None)))
            .expect("there is no time limit")
    }

    /// Like [`entry`](Self::entry), but gives `None` once it has waited this long, by the system's
    /// clock, for another caller's load. That load goes on.
    ///
    /// ```
    /// let cache = checache::Cache::<_, u8>::new(100);
    /// let _loading = cache.entry("slow");
    /// assert!(cache.entry_timeout("slow", std::time::Duration::from_millis(1)).is_none());
    /// ```
    pub fn entry_timeout(&self, key: K, limit: Duration) -> Option<Entry<'_, K, V>> {
        run_blocking(self.wait_for_entry(key, Waiting::Thread(Some(limit))))
    }

    /// The async form of [`entry`](Self::entry). For a time limit, use the runtime's.
    #[doc(alias = "get_value_or_guard_async")]
    pub async fn entry_async(&self, key: K) -> Entry<'_, K, V> {
        self.wait_for_entry(key, Waiting::Task).await.expect("there is no time limit")
    }

    async fn wait_for_entry(&self, key: K, waiting: Waiting) -> Option<Entry<'_, K, V>> {
        let found = waiting.for_entry(self.store(), self.hash(&key), key).await?;
        Some(found.map_or_else(|load| Entry::Vacant(VacantEntry(load)), Entry::Occupied))
    }
}
