//! The cache's public face: signatures and rustdoc. `store` and `load` do the work.

mod builder;
mod compute;
mod entry;
mod fetch;
mod hasher;
mod info;
mod invalidation;
mod iter;
mod loaders;
#[cfg(feature = "cached")]
mod memoize;
mod older_loaders;
mod options;
mod owner;
pub(crate) mod snapshot;
mod spawning_fetch;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

pub use builder::Builder;
pub use entry::{Entry, VacantEntry};
pub use fetch::Fetch;
pub use hasher::RandomState;
pub use info::EntryInfo;
pub use iter::Iter;
pub use snapshot::Snapshot;
pub use spawning_fetch::SpawningFetch;

use crate::model::Traffic;
use crate::policy::Policy;
use crate::shard::Part;
use crate::store::{
    Admission, Deferred, Displacement, Exchange, Prepared, Status, Store, Write, fitting, lookup,
    removal, sweep,
};
use crate::telemetry::{Monitor, Monitored, Series, Stats};
use crate::tuner::Advice;
use owner::Owner;

/// A bounded, concurrent cache that tunes its own admission. Clones share one cache.
///
/// Lookups return clones, so wrap a large value in an [`Arc`]. A key's `Eq` and a key's or
/// value's `Clone` run under a lock and must not use the cache.
///
/// ```
/// use checache::Cache;
///
/// let cache: Cache<String, usize> = Cache::new(10_000);
/// cache.insert("one".to_string(), 1);
///
/// let shared = cache.clone();
/// let found = std::thread::spawn(move || shared.get("one")).join().unwrap();
/// assert_eq!(found, Some(1));
/// ```
pub struct Cache<K, V, S = RandomState> {
    shared: Arc<Shared<S>>,
    store: Arc<Store<K, V>>,
}

struct Shared<S> {
    hasher: S,
    _owner: Owner,
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub(crate) fn hash(&self, key: &(impl Hash + ?Sized)) -> u64 {
        hasher::hash(&self.shared.hasher, key)
    }

    /// Requests a key. Requests are what the policy learns from and the statistics count.
    ///
    /// The key may be a borrowed form of `K`, or anything else that is [`Equivalent`] to it.
    #[inline]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        lookup::get(&self.store, self.hash(key), key)
    }

    /// Reads a key without making a request: no order, count or idle time changes.
    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        let hash = self.hash(key);
        lookup::peek(&self.store, &self.store.read(hash), hash, key).map(|(_, value)| value.clone())
    }

    /// Whether [`peek`](Self::peek) would find a value.
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        let hash = self.hash(key);
        lookup::peek(&self.store, &self.store.read(hash), hash, key).is_some()
    }

    /// Offers a value. A key that is present is always replaced, and a cache with room stores
    /// anything. A full cache asks its policy, which goes by the key's requests so far.
    ///
    /// ```
    /// use checache::{Admission, Cache};
    ///
    /// let cache = Cache::builder().capacity(1).policy("k-lru:2".parse()?).build()?;
    /// assert_eq!(cache.insert("a", 1), Admission::Stored);
    /// assert_eq!(cache.insert("b", 2), Admission::NotQualified);
    ///
    /// cache.get("b");
    /// cache.get("b");
    /// assert_eq!(cache.insert("b", 2), Admission::Stored);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Admission {
        match self.store.has_extras() {
            true => self.insert_with_extras(key, value),
            false => self.insert_plainly(key, value),
        }
    }

    #[inline(never)]
    fn insert_plainly(&self, key: K, value: V) -> Admission {
        let hash = self.hash(&key);
        // On a panic too, the pair is dropped after the guard.
        let mut pair = (key, value);
        let mut shard = self.store.lock_unchecked(hash);
        if shard.is_up_to_date_for(hash) && shard.pending().is_empty() && !self.store.has_extras() {
            let found = shard.locate(hash, &pair.0);
            match Exchange::make(&mut shard, hash, found, pair) {
                Ok(exchange) => {
                    drop(shard);
                    exchange.finish(&self.store);
                    return Admission::Stored;
                }
                Err(returned) => pair = returned,
            }
        }
        drop(shard);
        self.write(hash, pair.0, pair.1, None, None)
    }

    #[inline(never)]
    fn insert_with_extras(&self, key: K, value: V) -> Admission {
        let (store, hash) = (self.store(), self.hash(&key));
        let prepared = Prepared::new(store, Some(&key), &value, None, || store.shortening(hash));
        // On a panic too, these are dropped after the guard.
        let (mut pair, mut displacement) = ((key, value), Displacement::new());
        let may_be_short = prepared.may_be_short(store, hash);
        if let Some(mut shard) = may_be_short.then(|| store.lock_if_up_to_date(hash)).flatten() {
            if let (Err(vacancy), true) = (shard.locate(hash, &pair.0), shard.pending().is_empty())
            {
                let placed = displacement.make(&mut shard, &vacancy, pair, &prepared);
                drop(shard);
                displacement.finish(store, hash, &prepared);
                let Err(returned) = placed else { return Admission::Stored };
                pair = returned;
            }
        }
        self.write_prepared(hash, pair, prepared)
    }

    #[inline(never)]
    fn write_prepared(&self, hash: u64, (key, value): (K, V), prepared: Prepared) -> Admission {
        let mut write = Write::new(hash, Some(key), value);
        write.adopt(prepared);
        let admission = write.insert(&self.store);
        write.finish(&self.store);
        admission
    }

    /// Like [`insert`](Self::insert), with a time to live in place of the cache's.
    pub fn insert_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> Admission {
        self.write(self.hash(&key), key, value, Some(time_to_live), None)
    }

    /// Like [`insert`](Self::insert), but without asking the policy: for warming a cache. Only an
    /// entry that cannot be given room is refused.
    pub fn force_insert(&self, key: K, value: V) -> Admission {
        self.write(self.hash(&key), key, value, None, Some(Part::Main))
    }

    #[inline(never)]
    fn write(
        &self,
        hash: u64,
        key: K,
        value: V,
        lifetime: Option<Duration>,
        forced: Option<Part>,
    ) -> Admission {
        let mut write = Write::new(hash, Some(key), value);
        forced.inspect(|&part| write.force_into(part));
        write.prepare(&self.store, lifetime);
        let admission = write.insert(&self.store);
        write.finish(&self.store);
        admission
    }

    /// Removes a key, and returns its value unless that had expired. A load of the key that is
    /// already running is not cached.
    #[doc(alias = "invalidate")]
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        removal::remove(&self.store, self.hash(key), key)
    }

    /// Panics unless every internal invariant holds. For tests, with no other call in progress.
    #[doc(hidden)]
    pub fn check_invariants(&self) {
        self.store.check();
    }
}

impl<K, V, S> Cache<K, V, S> {
    fn from_parts(store: Arc<Store<K, V>>, owner: Owner, hasher: S) -> Self {
        Self { store, shared: Arc::new(Shared { hasher, _owner: owner }) }
    }

    pub(crate) fn store(&self) -> &Store<K, V> {
        &self.store
    }

    fn status(&self) -> &Status {
        self.store.status()
    }

    fn monitor(&self) -> &Monitor {
        self.status().monitor()
    }

    /// Copies of the entries, in no order. It makes no requests, and holds no lock between items.
    ///
    /// A key that is present throughout comes exactly once, with the value that it has by then.
    /// A key that is added during the iteration may not show.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter::new(&self.store)
    }

    /// The number of entries. It includes any that have expired and are about to be taken out.
    #[doc(alias = "entry_count")]
    pub fn len(&self) -> usize {
        self.status().len() as usize
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries. With no weigher, each weighs 1.
    #[doc(alias = "weighted_size")]
    pub fn weight(&self) -> u64 {
        self.status().declared_weight()
    }

    /// The most entries, the most total weight, or the [`memory`](Builder::memory) budget. In a pool it is the room
    /// that the cache has for now, or its floor if that is more.
    #[doc(alias = "max_capacity")]
    pub fn capacity(&self) -> u64 {
        let floor = self.status().share().map_or(0, |share| share.floor);
        self.status().declared_capacity().max(floor)
    }

    /// Changes the capacity. What no longer fits is evicted before this returns, pinned entries
    /// last. It takes bytes if the cache has a [`memory`](Builder::memory) budget. In a pool it changes the cache's ceiling.
    pub fn set_capacity(&self, capacity: u64) {
        self.store.finish(removal::set_capacity(&self.store, capacity));
    }

    /// The policy. The setting that it has chosen is in [`stats`](Self::stats).
    pub fn policy(&self) -> Policy {
        self.monitor().policy()
    }

    /// Changes the policy, and evicts nothing. A policy that tunes turns the estimator on.
    pub fn set_policy(&self, policy: Policy) {
        self.monitor().set_policy(self.status(), policy);
        self.store.follow_rules();
    }

    /// What the cache has done, and how the model's predictions compare. It also brings the
    /// cache's metrics up to date.
    #[doc(alias = "hits", alias = "misses")]
    pub fn stats(&self) -> Stats {
        self.monitor().publish(self.status());
        self.monitor().stats(self.status())
    }

    /// What the model predicts for this setting, for others and for other capacities.
    pub fn advice(&self) -> Advice {
        self.monitor().advice()
    }

    /// Up to `most` of the keys that are held, the most requested first, each with its share of the
    /// recent requests. The shares come from a sample, which knows a few hundred keys at most.
    ///
    /// ```
    /// let cache = checache::Cache::new(100);
    /// for request in 0..100_000_u64 {
    ///     cache.get_or_insert_with(request.pow(2) % 7, || ());
    /// }
    /// for (key, share) in cache.hot_keys(3) {
    ///     println!("{key} has {:.0}% of the requests", 100.0 * share);
    /// }
    /// ```
    pub fn hot_keys(&self, most: usize) -> Vec<(K, f64)>
    where
        K: Clone,
    {
        let held = |(hash, share)| {
            let shard = self.store.read(hash);
            let slot =
                shard.find_hash(hash).filter(|&slot| !shard.is_expired(slot, self.store.now()))?;
            Some((shard.entry(slot).key.clone(), share))
        };
        self.monitor().hot_keys().into_iter().filter_map(held).take(most).collect()
    }

    /// The recent request rates, as the functions of [`model`](crate::model) take them. `None` until
    /// there have been enough requests, and with the estimator off.
    pub fn traffic(&self) -> Option<Traffic> {
        self.monitor().traffic()
    }

    /// Calls `visit` with each series of the cache's metrics, for a metrics system of any kind.
    ///
    /// ```
    /// let cache = checache::Cache::<u64, u64>::new(100);
    /// cache.visit_series(|series| {
    ///     println!("{} {:?} {}", series.name(), series.labels(), series.value());
    /// });
    /// ```
    pub fn visit_series(&self, mut visit: impl FnMut(&Series)) {
        self.monitor().visit_series(self.status(), &mut visit);
    }

    /// Has an OpenTelemetry meter observe the cache's series, until the cache is dropped.
    ///
    /// ```
    /// let cache = checache::Cache::<u64, u64>::new(100);
    /// cache.register_with(&opentelemetry::global::meter("my-service"));
    /// ```
    #[cfg(feature = "opentelemetry")]
    pub fn register_with(&self, meter: &opentelemetry::metrics::Meter) {
        crate::telemetry::opentelemetry::register(Arc::downgrade(self.store.status()) as _, meter);
    }

    /// Does all pending work now: takes out expired entries, tunes, and publishes metrics. Other
    /// calls do this as they go, so only an idle cache with no background thread needs it.
    #[doc(alias = "run_pending_tasks")]
    pub fn maintain(&self) {
        let mut deferred = Deferred::new();
        removal::resume_shrinking(&self.store, &mut deferred);
        self.store.finish(deferred);
        sweep::all(&self.store);
        while fitting::without_a_write(&self.store) {}
        self.monitor().maintain(self.status());
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self { store: Arc::clone(&self.store), shared: Arc::clone(&self.shared) }
    }
}

// A panic in users' code leaves the cache sound.
impl<K, V, S> UnwindSafe for Cache<K, V, S> {}
impl<K, V, S> RefUnwindSafe for Cache<K, V, S> {}

impl<'a, K: Clone + Eq, V: Clone, S> IntoIterator for &'a Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Iter<'a, K, V> {
        self.iter()
    }
}

/// Shows the cache's state, and none of its keys or values.
impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.monitor().name();
        let stats = self.monitor().stats(self.status());
        f.debug_struct("Cache")
            .field("name", &name)
            .field("len", &stats.entries())
            .field("weight", &stats.weight())
            .field("capacity", &stats.capacity())
            .field("policy", &format_args!("{}", stats.policy()))
            .field("setting", &format_args!("{}", stats.setting()))
            .field("hits", &stats.hits())
            .field("misses", &stats.misses())
            .field("predicted_hit_ratio", &stats.predicted_hit_ratio())
            .finish_non_exhaustive()
    }
}
