//! The ways to make a cache: `Cache::new`, and the builder's signatures and rustdoc. `options`
//! checks what the builder collects.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::options::Options;
use super::owner::Owner;
use super::{Cache, RandomState};
use crate::error::BuildError;
use crate::policy::{Objective, Policy};
use crate::pool::{Application, Pool};
use crate::store::{GroupBy, ManualClock, Sharding};
use crate::telemetry::Cause;

/// Configures a [`Cache`]. Only a capacity or a pool is required.
///
/// ```
/// use std::time::Duration;
/// use checache::Cache;
///
/// let pages = Cache::builder()
///     .capacity(512 << 20)
///     .weigher(|_url: &String, body: &Vec<u8>| body.len() as u64)
///     .time_to_live(Duration::from_secs(60))
///     .on_evict(|url, _body, cause| println!("{url} left: {cause}"))
///     .name("pages")
///     .build()?;
/// pages.insert("/".to_string(), vec![0; 300]);
/// assert_eq!(pages.weight(), 300);
/// # Ok::<(), checache::BuildError>(())
/// ```
#[must_use]
pub struct Builder<K, V, S = RandomState> {
    options: Options<K, V>,
    hasher: S,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// A cache of at most `capacity` entries, under the policy `auto`.
    pub fn new(capacity: u64) -> Self {
        Self::builder().capacity(capacity).build_scoped().expect("the default options are valid")
    }
}

impl<K, V> Cache<K, V> {
    /// Starts a cache with weights, expiry, a listener, a name or another policy.
    pub fn builder() -> Builder<K, V> {
        Builder::new()
    }
}

impl<K, V> Builder<K, V> {
    fn new() -> Self {
        Self { options: Options::default(), hasher: RandomState::default() }
    }

    /// Fixes the default hasher's key and every random choice, so that the same calls from one
    /// thread give the same results. Whoever knows the seed can make keys collide, so keep this
    /// for tests and replays.
    pub fn seed(mut self, seed: u64) -> Self {
        self.options.seed = Some(seed);
        Self { hasher: RandomState::with_seed(seed), ..self }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// The most entries or, with a [`weigher`](Self::weigher), the most total weight. Memory
    /// follows what is stored, not this number. In a [`pool`](Self::pool) it is an optional ceiling.
    #[doc(alias = "max_capacity", alias = "weight_capacity")]
    pub fn capacity(mut self, capacity: u64) -> Self {
        self.options.capacity = Some(capacity);
        self
    }

    /// A budget of heap in bytes, in place of a [`capacity`](Self::capacity). It covers all that the cache keeps, its
    /// tuner included, and what the [`weigher`](Self::weigher) says that keys and values point to. With no weigher, they
    /// are taken to point to nothing. The allocator's own waste is not counted.
    ///
    /// [`Cache::capacity`] and [`Cache::set_capacity`] are then in bytes too. For a member of a
    /// [`Pool::with_memory`] this is a ceiling.
    ///
    /// ```
    /// let names = checache::Cache::builder()
    ///     .memory(1 << 20)
    ///     .weigher(|_: &u64, name: &String| name.capacity() as u64)
    ///     .build()?;
    /// (0..100_000).for_each(|id| _ = names.insert(id, format!("user {id}")));
    /// let heap = names.weight() + names.stats().own_bytes();
    /// assert!((950_000..1_100_000).contains(&heap));
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn memory(mut self, bytes: u64) -> Self {
        self.options.memory = Some(bytes);
        self
    }

    /// Makes the cache draw on a capacity that it shares with others. See [`Pool`].
    pub fn pool(mut self, pool: &Pool) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.options.pool = Some(Application::new(pool));
        self
    }

    /// The room that the cache can always have in its [`pool`](Self::pool). Others may borrow what it
    /// does not use.
    pub fn min_capacity(mut self, floor: u64) -> Self {
        self.options.floor = Some(floor);
        self
    }

    /// How the cache admits and evicts. The default is [`Policy::auto`].
    #[doc(alias = "eviction_policy")]
    pub fn policy(mut self, policy: Policy) -> Self {
        self.options.policy = policy;
        self
    }

    /// Weighs each entry once, when it is written. An entry of weight 0 still takes 1 of the
    /// capacity, so that their number is bounded.
    #[doc(alias = "with_weighter", alias = "Weighter")]
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.options.hooks.weigher = Some(Box::new(weigher));
        self
    }

    /// Expires an entry this long after it was written.
    pub fn time_to_live(mut self, duration: Duration) -> Self {
        self.options.time_to_live = Some(duration);
        self
    }

    /// Expires an entry this long after it was last requested or written.
    pub fn time_to_idle(mut self, duration: Duration) -> Self {
        self.options.time_to_idle = Some(duration);
        self
    }

    /// Gives each entry, when it is written or loaded, its own time to live. `None` leaves it
    /// that of the cache.
    #[doc(alias = "Expiry")]
    pub fn expire_after(
        mut self,
        lifetime: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.options.hooks.lifetime = Some(Box::new(lifetime));
        self
    }

    /// Reloads a value once it is this old. The next loader call on its key runs its loader and
    /// waits for it, while every other caller gets the old value at once.
    ///
    /// With a [`spawner`](crate::Fetch::spawner) no caller waits.
    ///
    /// If the loader fails, its caller gets the value that the cache holds by then, or else the error.
    /// The next try comes after this long again. If it is cancelled, the next caller tries.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let (clock, minute) = (checache::ManualClock::new(), Duration::from_secs(60));
    /// let rates = checache::Cache::builder().capacity(10).refresh_after(minute).clock(&clock).build()?;
    /// rates.insert("EUR", 1.1);
    /// clock.advance(minute);
    /// assert_eq!(rates.try_get_or_insert_with("EUR", || Err("the bank is down")), Ok(1.1));
    /// clock.advance(minute);
    /// assert_eq!(rates.get_or_insert_with("EUR", || 1.2), 1.2);
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn refresh_after(mut self, duration: Duration) -> Self {
        self.options.refresh_after = Some(duration);
        self
    }

    /// Makes each time to live and each refresh period shorter by a random part, up to this one, so that keys
    /// that were loaded together do not return together. It is from 0, the default, to 1.
    ///
    /// It also applies to lives that a call or [`expire_after`](Self::expire_after) names, but not to the time
    /// to idle. A cache with a [`seed`](Self::seed) draws the same parts each time.
    pub fn jitter(mut self, part: f64) -> Self {
        self.options.jitter = part;
        self
    }

    /// Lets go of a key whose load has run for this long. The next caller then loads it, all who wait get that
    /// value, and the late result is not stored. By default there is no limit, and a load that hangs blocks
    /// its key for as long as it does.
    ///
    /// Nothing is cancelled, and no timer runs: until a next caller comes, the waiters go on waiting.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let (clock, limit) = (checache::ManualClock::new(), Duration::from_secs(5));
    /// let cache = checache::Cache::builder().capacity(10).load_timeout(limit).clock(&clock).build()?;
    /// let _hanging = cache.entry("slow");
    /// clock.advance(limit);
    /// assert_eq!(cache.get_or_insert_with("slow", || 1), 1);
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn load_timeout(mut self, limit: Duration) -> Self {
        self.options.load_timeout = Some(limit);
        self
    }

    /// Puts each key in a group, such as its tenant, for [`remove_group`](Cache::remove_group). It takes two
    /// bytes for each entry.
    ///
    /// A key's group must not change. `group_of` can run under a lock, and must not use the cache.
    pub fn group_by<G: Hash + Eq + 'static>(
        mut self,
        group_of: impl Fn(&K) -> G + Send + Sync + 'static,
    ) -> Self {
        self.options.hooks.grouping = Some(Box::new(GroupBy::new(group_of)));
        self
    }

    /// Keeps an entry from being evicted for room while this holds of it. It can still expire, or be
    /// replaced or removed. An insert that finds only pinned entries is refused as
    /// [`AllPinned`](crate::Admission::AllPinned), after a look at a few hundred at most.
    ///
    /// The answer may change over time. The test can run under a lock, and must not use the cache.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use checache::{Admission, Cache};
    ///
    /// let in_use = |_: &u32, page: &Arc<String>| Arc::strong_count(page) > 1;
    /// let pages = Cache::builder().capacity(1).pinned(in_use).build()?;
    /// let open = pages.get_or_insert_with(1, Arc::default);
    /// assert_eq!(pages.insert(2, Arc::default()), Admission::AllPinned);
    /// drop(open);
    /// assert_eq!(pages.insert(2, Arc::default()), Admission::Stored);
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    #[doc(alias = "is_pinned")]
    pub fn pinned(mut self, is_pinned: impl Fn(&K, &V) -> bool + Send + Sync + 'static) -> Self {
        self.options.hooks.pinned = Some(Box::new(is_pinned));
        self
    }

    /// What a policy that tunes is to save. The default is [`Objective::Balanced`] with a
    /// [`weigher`](Self::weigher), and else [`Objective::Requests`].
    pub fn objective(mut self, objective: Objective) -> Self {
        self.options.objective = Some(objective);
        self
    }

    /// What missing an entry costs, in any unit, in place of the time that its loader took. It makes
    /// [`Objective::LoadTime`] the default.
    ///
    /// It is asked once, when the entry is written. Zero is the least cost and infinity the greatest.
    /// An entry whose cost is negative or NaN is taken to cost what the others typically do.
    pub fn cost(mut self, cost: impl Fn(&K, &V) -> f64 + Send + Sync + 'static) -> Self {
        self.options.hooks.cost = Some(Box::new(cost));
        self
    }

    /// Makes expiry, the timing of loads and the tuner go by this clock instead of the system's.
    pub fn clock(mut self, clock: &ManualClock) -> Self {
        self.options.clock = Some(clock.clone());
        self
    }

    /// Receives every entry that leaves, before the call that removed it returns. It runs under
    /// no lock and may use the cache. Without [`report_refusals`](Self::report_refusals) it does not
    /// hear of refused values, nor of the entries of a cache that is dropped.
    #[doc(alias = "eviction_listener", alias = "Lifecycle")]
    pub fn on_evict(mut self, listener: impl Fn(K, V, Cause) + Send + Sync + 'static) -> Self {
        self.options.listener = Some(Box::new(listener));
        self
    }

    /// With `true`, each value that is given to the cache reaches the [listener](Self::on_evict) exactly once, so
    /// that it can keep a ledger. A value that was not stored comes as [`Cause::Refused`], and the entries of a
    /// cache that is dropped as [`Cause::Cleared`].
    pub fn report_refusals(mut self, on: bool) -> Self
    where
        K: Clone,
    {
        self.options.copy_refused_key = on.then_some(K::clone);
        self
    }

    /// The value of the `cache` label on its metrics. The default is `default`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// The most locks that keys are spread over, from 1 to 4,096. The default grows with the number of cores.
    ///
    /// Shards share one capacity. A cache starts with one, and then takes as many as cost it no hits at its
    /// length: a power of two, up to 256.
    #[doc(alias = "segments")]
    pub fn shards(mut self, shards: usize) -> Self {
        self.options.sharding = Some(Sharding::AtMost(shards));
        self
    }

    /// Gives the cache this many shards, rounded down to a power of two, however few entries it has. For tests.
    #[doc(hidden)]
    pub fn fixed_shards(mut self, shards: usize) -> Self {
        self.options.sharding = Some(Sharding::Fixed(shards));
        self
    }

    /// With `false`, a cache with a fixed policy samples nothing, and gives no prediction or
    /// advice.
    pub fn estimator(mut self, on: bool) -> Self {
        self.options.estimator = on;
        self
    }

    /// With `true`, one thread tunes, takes out expired entries and publishes metrics, even while
    /// the cache is idle. It ends with the cache. By default callers do this work in short slices.
    pub fn background_thread(mut self, on: bool) -> Self {
        self.options.background = on;
        self
    }

    /// Replaces the default hasher.
    #[doc(alias = "build_with_hasher")]
    pub fn hasher<T: BuildHasher>(self, hasher: T) -> Builder<K, V, T> {
        Builder { options: self.options, hasher }
    }

    /// Makes the cache.
    pub fn build(self) -> Result<Cache<K, V, S>, BuildError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: BuildHasher,
    {
        let background = self.options.background;
        let store = self.options.into_store()?;
        let mut owner = Owner::new(store.status());
        if background {
            owner.start_thread(&store).map_err(BuildError::Thread)?;
        }
        Ok(Cache::from_parts(store, owner, self.hasher))
    }

    /// Makes a cache whose keys or values borrow, or are not `Send`. Only a
    /// [`background_thread`](Self::background_thread) needs more, so that is an error here.
    ///
    /// ```
    /// let text = String::from("to be or not to be");
    /// let lengths = checache::Cache::builder().capacity(10).build_scoped()?;
    /// text.split(' ').for_each(|word| _ = lengths.get_or_insert_with(word, || word.len()));
    /// assert_eq!(lengths.len(), 4);
    /// # Ok::<(), checache::BuildError>(())
    /// ```
    pub fn build_scoped(self) -> Result<Cache<K, V, S>, BuildError>
    where
        K: Hash + Eq,
        S: BuildHasher,
    {
        if self.options.background {
            return Err(BuildError::ScopedThread);
        }
        let store = self.options.into_store()?;
        let owner = Owner::new(store.status());
        Ok(Cache::from_parts(store, owner, self.hasher))
    }

    /// Ends each entry after `limit`, if that is sooner than it would end otherwise.
    #[cfg(all(feature = "redis", not(checache_loom)))]
    pub(crate) fn expire_within(mut self, limit: fn(&V) -> Option<Duration>) -> Self
    where
        K: 'static,
        V: 'static,
    {
        let (own, common) = (self.options.hooks.lifetime.take(), self.options.time_to_live);
        self.expire_after(move |key, value| {
            let own = own.as_ref().and_then(|own| own(key, value)).or(common);
            own.into_iter().chain(limit(value)).min()
        })
    }

    /// Makes it an engine's, which takes its victims, and whose store pays this for a write.
    pub(crate) fn for_engine(mut self, write_cost: f64) -> Self {
        self.options.write_cost = Some(write_cost);
        self
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.options.name)
            .field("capacity", &self.options.capacity)
            .field("policy", &format_args!("{}", self.options.policy))
            .finish_non_exhaustive()
    }
}
