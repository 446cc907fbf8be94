//! The [`Store`]: the shards' locks, and the options and state that all shards share.
//!
//! Eight bits of a key's hash choose its shard. The number of shards can change at any time (see
//! `resharding`), so a caller that has locked a shard must check that it is still the key's shard,
//! with [`ShardState::has_key_of`].
//!
//! A shard's *rules* are what it needs to know of the eviction policy and the capacity. Each shard
//! has its own copy, which it updates from [`Status`] when it is locked for a change.
//!
//! The store also has flags such as [`Store::has_extras`], which sum up the options in use so that
//! lookups and writes can choose a fast path with one test.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use equivalent::Equivalent;

use super::budget::{Budget, Funding};
use super::clock::Clock;
use super::deferred::Deferred;
use super::expiry::{Expiry, Lifetimes};
use super::gauges::{Gauges, Hits};
use super::groups::Grouping;
use super::jitter::{Jitter, Shortening};
use super::listener::{Listener, OnEvict};
use super::pending::PendingLoads;
use super::status::Status;
use super::unevenness::Unevenness;
use crate::meter::{Account, Meter, bytes_in_arc};
use crate::random::Random;
use crate::shard::{DROPPED_BITS, Hints, NEVER, Rules, Shape, Shard};
use crate::sync::{self, Guarded, Lock, Locks, OwnLine, ReadGuard, Relaxed};
use crate::telemetry::Monitor;

/// A function of the user's that computes a `T` from a key and its value.
type Ask<K, V, T> = dyn Fn(&K, &V) -> T + Send + Sync;
pub(crate) type Hook<K, V, T> = Option<Box<Ask<K, V, T>>>;

/// The user's functions that give an entry its weight, time to live, cost, pin and group.
pub(crate) struct Hooks<K, V> {
    pub(crate) weigher: Hook<K, V, u64>,
    pub(crate) lifetime: Hook<K, V, Option<Duration>>,
    pub(crate) cost: Hook<K, V, f64>,
    pub(crate) pinned: Hook<K, V, bool>,
    pub(crate) grouping: Option<Box<dyn Grouping<K>>>,
}

impl<K, V> Hooks<K, V> {
    fn any(&self) -> bool {
        self.weigher.is_some() || self.any_but_a_weigher()
    }

    fn any_but_a_weigher(&self) -> bool {
        let Self { weigher: _, lifetime, cost, pinned, grouping } = self;
        lifetime.is_some() || cost.is_some() || pinned.is_some() || grouping.is_some()
    }
}

/// How many shards a cache may have. A cache starts with one shard, and `resharding` adapts the
/// number to the cache's length.
#[derive(Clone, Copy)]
pub(crate) enum Sharding {
    /// The limit follows from this number of cores.
    ForCores(u64),
    AtMost(usize),
    /// Exactly this many shards from the start, whatever the cache's length. It is for tests of
    /// what happens between shards.
    Fixed(usize),
}

/// What a [`Store`] is made from.
pub(crate) struct Parts<K, V> {
    pub(crate) funding: Funding,
    pub(crate) shape: Shape,
    pub(crate) sharding: Sharding,
    /// The number of stripes: slots, each used by about one thread, in which readers announce
    /// themselves to a shard's lock and count their hits.
    pub(crate) stripes: usize,
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) on_evict: Option<OnEvict<K, V>>,
    /// Clones a key. Present if the listener also gets the values that were not stored.
    pub(crate) copy_refused_key: Option<fn(&K) -> K>,
    /// Whether writes must keep the entries that leave for their caller, even with no listener.
    pub(crate) returns_victims: bool,
    pub(crate) lifetimes: Lifetimes,
    /// The greatest fraction by which a time to live or to refresh is shortened, from 0 to 1.
    pub(crate) jitter: f64,
    /// In nanoseconds, or [`NEVER`].
    pub(crate) load_timeout: u64,
    pub(crate) clock: Clock,
    pub(crate) monitor: Monitor,
    pub(crate) random: Random,
}

/// What a shard's lock guards: the shard, which it dereferences to, and the store's data on that
/// shard.
pub(crate) struct ShardState<K, V> {
    pub(super) shard: Shard<K, V>,
    /// A key belongs to this shard if `shard_number(hash) & mask == number`. A shard that is not in
    /// use has the number [`UNUSED_SHARD`], which no key can match.
    pub(super) mask: u8,
    pub(super) number: u16,
    /// The version of the rules that the shard runs. The shard is out of date while this differs
    /// from [`Status::version`].
    pub(super) version: u64,
    /// The time until which the shard keeps the memory of its expired entries, to use it again.
    /// [`NEVER`] if the shard is not keeping any, and so shrinks as soon as it is sparse.
    pub(super) shrink_at: u64,
    pub(super) pending: OwnLine<PendingLoads<K, V>>,
}

impl<K, V> Deref for ShardState<K, V> {
    type Target = Shard<K, V>;

    #[inline]
    fn deref(&self) -> &Shard<K, V> {
        &self.shard
    }
}

impl<K, V> Guarded for ShardState<K, V> {
    type Label = Arc<Hints>;

    fn label(&self) -> Arc<Hints> {
        self.shard.hints()
    }
}

/// The approximate bytes of heap taken by a cache's handles, its name, its meter and its entry in
/// the registry of metrics.
const SMALL_PARTS: usize = 320;

/// The number of a shard that is not in use.
pub(super) const UNUSED_SHARD: u16 = u16::MAX;

impl<K, V> ShardState<K, V> {
    /// An empty shard to which every key belongs.
    pub(super) fn new(rules: Rules, version: u64, seed: u64, meter: &Arc<Meter>) -> Self {
        let shard = Shard::new(rules, seed, Arc::default(), Some(Account::new(meter)));
        let pending = OwnLine(PendingLoads::new());
        Self { shard, mask: 0, number: 0, version, shrink_at: NEVER, pending }
    }

    /// Whether this is the key's shard. The number of shards may have changed since the caller
    /// chose this shard.
    #[inline]
    pub(super) fn has_key_of(&self, hash: u64) -> bool {
        u16::from(shard_number(hash) & self.mask) == self.number
    }

    /// Gives the shard the latest rules, if it has older ones.
    #[inline]
    pub(super) fn follow(&mut self, status: &Status) {
        #[cold]
        fn catch_up<K, V>(state: &mut ShardState<K, V>, status: &Status) {
            state.version = status.version();
            state.shard.set_rules(status.rules());
        }
        if self.version != status.version() {
            catch_up(self, status);
        }
    }
}

/// A key with the means to compare it. See [`Store::comparable`].
struct Comparable<'a, K>(&'a K, fn(&K, &K) -> bool);

impl<K> Equivalent<K> for Comparable<'_, K> {
    fn equivalent(&self, other: &K) -> bool {
        self.1(self.0, other)
    }
}

pub(super) type ShardLock<K, V> = Lock<ShardState<K, V>, Gauges, Hits>;

/// A cache's shards, with the options and state that they share.
pub(crate) struct Store<K, V> {
    pub(super) shards: Locks<ShardState<K, V>, Gauges, Hits>,
    status: Arc<Status>,
    has_hooks: bool,
    /// See [`Self::has_extras`].
    has_extras: sync::AtomicBool,
    /// See [`Self::has_details`].
    has_details: sync::AtomicBool,
    /// Whether every hit has extra work: adding up a cost, restarting an idle time or checking a
    /// refresh time.
    has_busy_hits: bool,
    /// Whether a write may be a [`Displacement`](super::Displacement), which it may if entries have
    /// neither pins nor costs.
    has_short_writes: bool,
    /// Whether the cache has any hook but a weigher.
    has_other_hooks: bool,
    /// Whether a listener or a caller wants the entries that leave.
    keeps_departures: bool,
    /// Whether a panic has interrupted a shrink, which may have left the entries over the capacity.
    /// It is only written under the budget's turn.
    pub(super) must_shrink: AtomicBool,
    /// In nanoseconds, or [`NEVER`].
    load_timeout: u64,
    keys_are_equal: fn(&K, &K) -> bool,
    pub(super) sharding: Sharding,
    pub(super) unevenness: Unevenness,
    /// Each call that is going through the shards by index holds a clone, and the number of shards
    /// does not change while a clone exists. See [`Self::hold_shards`].
    pub(super) walkers: Arc<()>,
    hooks: Hooks<K, V>,
    expiry: Expiry,
    listener: Listener<K, V>,
}

/// The eight bits of a hash that choose its shard. An entry stores these bits, so it can move to
/// another shard without its key being hashed again.
#[inline]
pub(super) fn shard_number(hash: u64) -> u8 {
    (hash >> DROPPED_BITS) as u8
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(parts: Parts<K, V>) -> Self
    where
        K: Eq,
    {
        let Parts { funding, shape, hooks, monitor, clock, mut random, .. } = parts;
        let (rules, meter) =
            (Rules::new(monitor.setting(), funding.capacity, shape), &funding.meter);
        let (shards, counters) =
            Locks::new(ShardState::new(rules, 0, random.u64(), meter), parts.stripes);
        meter.add_for_good(
            shards.heap() + bytes_in_arc::<Self>() + bytes_in_arc::<Status>() + SMALL_PARTS,
        );
        let has_memory_budget = funding.governor.is_some();
        let jitter = Jitter::new(parts.jitter, random.u64());
        let expiry = Expiry::new(parts.lifetimes, jitter, hooks.lifetime.is_some());
        let costs_are_times = hooks.cost.is_none();
        let spares = if shape.weighted { parts.stripes.next_power_of_two() } else { 0 };
        let budget = Budget::new(funding, spares);
        let status = Status::new(monitor, clock, shape, costs_are_times, counters, budget);
        Self {
            status: Arc::new(status),
            shards,
            has_hooks: hooks.any(),
            has_extras: sync::AtomicBool::new(
                hooks.any() || shape.weighted || shape.costed || expiry.is_used(),
            ),
            has_details: sync::AtomicBool::new(
                hooks.any_but_a_weigher() || shape.costed || expiry.is_used() || has_memory_budget,
            ),
            has_busy_hits: shape.costed
                || parts.lifetimes.to_idle & parts.lifetimes.to_refresh != NEVER,
            has_short_writes: !shape.costed && hooks.pinned.is_none(),
            has_other_hooks: hooks.any_but_a_weigher(),
            keeps_departures: parts.returns_victims || parts.on_evict.is_some(),
            must_shrink: AtomicBool::new(false),
            load_timeout: parts.load_timeout,
            keys_are_equal: K::eq,
            sharding: parts.sharding,
            unevenness: Unevenness::default(),
            walkers: Arc::new(()),
            expiry,
            hooks,
            listener: Listener::new(parts.on_evict, parts.copy_refused_key),
        }
    }

    #[inline]
    pub(crate) fn status(&self) -> &Arc<Status> {
        &self.status
    }

    #[inline]
    pub(crate) fn has_hooks(&self) -> bool {
        self.has_hooks
    }

    #[inline]
    pub(super) fn has_other_hooks(&self) -> bool {
        self.has_other_hooks
    }

    /// The [time](Self::now) to use for a request on the fast path, which only counts the entry's
    /// weight and checks its deadline. `None` if the request may have more to do: hits have extra
    /// work in this cache, or a sweep is needed. The caller holds its shard's lock.
    #[inline(always)]
    pub(super) fn time_of_routine_request(&self) -> Option<u64> {
        if !self.has_details() {
            return Some(0);
        }
        let now = (!self.has_busy_hits).then(|| self.now())?;
        (!self.expiry.is_sweep_needed(now)).then_some(now)
    }

    #[inline]
    pub(super) fn has_short_writes(&self) -> bool {
        self.has_short_writes
    }

    /// Whether the cache has *details*: an entry may have a cost, a pin, a group or a deadline, or
    /// there is a memory budget to watch. Unlike [`Self::has_extras`], weights alone do not count.
    #[inline]
    pub(super) fn has_details(&self) -> bool {
        self.has_details.load(Relaxed)
    }

    /// Whether the cache has *extras*: an entry may have a weight, a cost, a pin, a group or a
    /// deadline. A call tests this one flag, under its shard's lock, instead of testing for each.
    #[inline]
    pub(crate) fn has_extras(&self) -> bool {
        self.has_extras.load(Relaxed)
    }

    /// Turns expiry on. This must be called before the first deadline goes into a shard, so that
    /// the shard's lock publishes the flags to every thread that can see the deadline.
    pub(crate) fn start_expiring(&self) {
        if !self.expiry.is_used() || !self.has_extras() || !self.has_details() {
            self.has_details.store(true, Relaxed);
            self.has_extras.store(true, Relaxed);
            self.expiry.start_using();
        }
    }

    #[inline]
    pub(crate) fn hooks(&self) -> &Hooks<K, V> {
        &self.hooks
    }

    #[inline]
    pub(super) fn is_weighted(&self) -> bool {
        self.status.shape().weighted
    }

    /// The user's predicate that says whether an entry is pinned, if there is one.
    #[inline]
    pub(super) fn pinned(&self) -> Option<&Ask<K, V, bool>> {
        self.hooks.pinned.as_deref()
    }

    #[inline]
    pub(crate) fn expiry(&self) -> &Expiry {
        &self.expiry
    }

    #[inline]
    pub(super) fn load_timeout(&self) -> u64 {
        self.load_timeout
    }

    /// Draws the jitter for a time to live that starts now for this key. The draw depends on the
    /// shard's counts of writes and failed loads, so it differs from one write to the next.
    #[inline]
    pub(crate) fn shortening(&self, hash: u64) -> Shortening {
        self.expiry.jitter().draw(hash, || {
            let gauges = self.lock_of(hash).counters();
            gauges.admissions.get() + gauges.load_failures.get()
        })
    }

    /// Lets a key be looked up by a call whose public signature does not ask for `K: Eq`.
    pub(super) fn comparable<'a>(&self, key: &'a K) -> impl Equivalent<K> + use<'a, K, V> {
        Comparable(key, self.keys_are_equal)
    }

    pub(crate) fn listener(&self) -> &Listener<K, V> {
        &self.listener
    }

    /// The cache's time in nanoseconds. If nothing expires, it is 0 and the clock is not read.
    #[inline(always)]
    pub(crate) fn now(&self) -> u64 {
        if self.expiry.is_used() { self.status.clock().now() } else { 0 }
    }

    /// The number of shards. It can change at any time, unless the caller has the budget's turn or
    /// has called [`Self::hold_shards`].
    #[inline]
    pub(crate) fn shards(&self) -> usize {
        self.locks().len()
    }

    /// Keeps the number of shards from changing, and so each key in its shard, for as long as the
    /// result lives. The caller holds no lock.
    #[must_use]
    pub(crate) fn hold_shards(&self) -> Arc<()> {
        // A change in the number of shards has the turn until it ends, so this waits for any change
        // that has begun.
        let _turn = self.status.budget().turn();
        Arc::clone(&self.walkers)
    }

    /// The lock of a key's shard, unless the number of shards is changing. After locking it, the
    /// caller must check [`ShardState::has_key_of`].
    #[inline]
    pub(super) fn lock_of(&self, hash: u64) -> &ShardLock<K, V> {
        self.shards.at(shard_number(hash).into())
    }

    #[inline]
    pub(super) fn shard_of(&self, hash: u64) -> usize {
        usize::from(shard_number(hash)) & (self.shards() - 1)
    }

    #[inline]
    pub(super) fn locks(&self) -> &[ShardLock<K, V>] {
        self.shards.in_use()
    }

    /// Locks a key's shard, for a caller that changes nothing.
    pub(crate) fn read(&self, hash: u64) -> ReadGuard<'_, ShardState<K, V>, Gauges, Hits> {
        loop {
            let lock = self.lock_of(hash);
            lock.label().prefetch(hash);
            if let Some(shard) = Some(lock.read()).filter(|shard| shard.has_key_of(hash)) {
                return shard;
            }
            sync::yield_now();
        }
    }

    pub(crate) fn read_at(&self, at: usize) -> ReadGuard<'_, ShardState<K, V>, Gauges, Hits> {
        self.shards.at(at).read()
    }

    /// Whether an entry that leaves must be kept until the lock is released: it has a destructor,
    /// or a listener or a caller wants it.
    #[inline]
    pub(super) fn keeps_departures(&self) -> bool {
        std::mem::needs_drop::<(K, V)>() || self.keeps_departures
    }

    /// Does a call's deferred work, and gives the entries that left to the listener. The caller
    /// holds no lock.
    pub(crate) fn finish(&self, deferred: Deferred<K, V>) {
        deferred.finish(&self.status, |departure| self.listener.tell(departure));
    }
}
