//! A shard under its lock, and the bookkeeping that goes with a change to it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use equivalent::Equivalent;

use super::budget::Credit;
use super::deferred::Deferred;
use super::gauges::{Gauges, Hits};
use super::pending::PendingLoads;
use super::pending_load::{LoadKey, Purpose};
use super::running::{LoaderId, Ticket};
use super::shards::{ShardLock, State, Store};
use super::signal::Queue;
use crate::estimator::{Event, Kind};
use crate::shard::{Deadline, NEVER, Shard, charge};
use crate::sync::{WriteGuard, yield_now};
use crate::telemetry::Cause;

/// The most slots that a sweep gives up at once. Each may move an entry, at a few cache misses.
const SHRINKING_STEP: u32 = 256;
/// A longer shard keeps no memory, since a call may have to copy its whole list of vacant slots.
const MOST_KEPT: u64 = 1 << 15;

/// It reads and writes as the shard.
pub(crate) struct Locked<'a, K, V> {
    store: &'a Store<K, V>,
    guard: WriteGuard<'a, State<K, V>, Gauges, Hits>,
}

impl<K, V> Deref for Locked<'_, K, V> {
    type Target = Shard<K, V>;

    #[inline]
    fn deref(&self) -> &Shard<K, V> {
        &self.guard.shard
    }
}

impl<K, V> DerefMut for Locked<'_, K, V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard<K, V> {
        &mut self.guard.shard
    }
}

impl<K, V> Store<K, V> {
    /// Locks a key's shard.
    #[inline(always)]
    pub(crate) fn lock(&self, hash: u64) -> Locked<'_, K, V> {
        self.lock_of(hash).label().prefetch(hash);
        self.lock_after_miss(hash)
    }

    /// The same for a caller that has most likely just missed the key, so that its bucket need not be fetched.
    #[inline(always)]
    pub(crate) fn lock_after_miss(&self, hash: u64) -> Locked<'_, K, V> {
        let mut shard = Locked::new(self, self.lock_of(hash));
        shard.follow_key(hash);
        shard.follow_rules();
        shard
    }

    /// The same, but `None` in the rare case that the shard has yet to follow a change of the rules or of the shards.
    #[inline(always)]
    pub(crate) fn lock_if_up_to_date(&self, hash: u64) -> Option<Locked<'_, K, V>> {
        Some(Locked::new(self, self.lock_of(hash))).filter(|shard| shard.is_up_to_date_for(hash))
    }

    /// Locks what is most likely a key's shard. The caller must ask [`Locked::is_up_to_date_for`] before it writes.
    #[inline(always)]
    pub(crate) fn lock_unchecked(&self, hash: u64) -> Locked<'_, K, V> {
        let lock = self.lock_of(hash);
        lock.label().prefetch(hash);
        Locked::new(self, lock)
    }

    pub(crate) fn lock_at(&self, at: usize) -> Locked<'_, K, V> {
        let mut shard = Locked { store: self, guard: self.shards.at(at).write() };
        shard.follow_rules();
        shard
    }

    /// Locks a shard for the next step of a long call, after the threads that were waiting for it.
    pub(super) fn lock_after_waiters(&self, at: usize) -> Locked<'_, K, V> {
        self.shards.at(at).let_waiters_in();
        self.lock_at(at)
    }

    /// Makes every shard take up new rules now. After this, no write goes by the old ones.
    pub(crate) fn follow_rules(&self) {
        (0..self.shards()).for_each(|at| _ = self.lock_at(at));
    }

    /// Makes every shard give back all the memory that it can spare. Other calls go on between the steps.
    pub(super) fn release_memory(&self) {
        for at in 0..self.shards() {
            while self.lock_after_waiters(at).release_memory(NEVER) {}
            self.lock_at(at).tidy();
        }
    }

    /// Panics unless every invariant holds. No other call may be in progress.
    pub(crate) fn check(&self)
    where
        K: Eq,
    {
        let (mut used, _shards) = (0, self.hold_shards());
        for mut shard in (0..self.shards()).map(|at| self.lock_at(at)) {
            used += shard.check();
            assert!(
                shard.iter().all(|(_, entry)| shard.guard.has_key_of(entry.hash())),
                "an entry's shard"
            );
            let gauges = shard.gauges();
            let counted = [&gauges.len, &gauges.weight, &gauges.parked].map(|gauge| gauge.get());
            assert_eq!(counted, [shard.len(), shard.weight(), shard.parked().0]);
            assert!(gauges.next_due() <= shard.next_due(), "a sweep is late");
            let is_a_job = |purpose| purpose == Purpose::QueuedRefresh;
            assert!(shard.pending().all().all(|load| is_a_job(load.purpose)), "a load did not end");
        }
        assert_eq!(used, self.status().budget().used(), "the room in use");
        assert!(used <= self.status().budget().capacity(), "the cache is over its capacity");
    }
}

impl<'a, K, V> Locked<'a, K, V> {
    /// Locks a shard by its lock, whether or not it is in use.
    #[inline(always)]
    pub(super) fn new(store: &'a Store<K, V>, lock: &'a ShardLock<K, V>) -> Self {
        Self { store, guard: lock.write() }
    }

    /// Moves on to the key's shard, if the number of shards has changed since this one was chosen.
    #[inline(always)]
    pub(super) fn follow_key(&mut self, hash: u64) {
        #[cold]
        #[inline(never)]
        fn chase<'a, K, V>(
            store: &'a Store<K, V>,
            guard: &mut WriteGuard<'a, State<K, V>, Gauges, Hits>,
            hash: u64,
        ) {
            while !guard.has_key_of(hash) {
                // The entries may still be on their way.
                guard.unlocked(yield_now);
                guard.move_to(store.lock_of(hash));
            }
        }
        if !self.guard.has_key_of(hash) {
            chase(self.store, &mut self.guard, hash);
        }
    }

    pub(super) fn state(&mut self) -> &mut State<K, V> {
        &mut self.guard
    }

    /// Whether it is the key's shard, and runs the latest rules. Only a hit may do without both: a shard that has an
    /// entry is that key's shard.
    #[inline(always)]
    pub(crate) fn is_up_to_date_for(&self, hash: u64) -> bool {
        self.guard.has_key_of(hash) && self.guard.version == self.store.status().version()
    }

    #[inline]
    pub(super) fn follow_rules(&mut self) {
        self.guard.follow(self.store.status());
    }

    /// Lets go of the lock, and opens it to readers if the shard has had only hits since the last try.
    #[cold]
    pub(super) fn try_open(self) {
        let Gauges { misses, admissions, writes_seen, .. } = self.gauges();
        let writes = misses.get() + admissions.get();
        let is_quiet = writes == writes_seen.get() || cfg!(checache_loom);
        writes_seen.set(writes);
        if is_quiet && !self.is_exact() && self.store.expiry().lifetimes().to_idle == NEVER {
            let status = self.store.status();
            self.guard
                .open(status.gauges().stripes(|bytes| status.budget().meter().add_for_good(bytes)));
        }
    }

    /// Lets go of the lock while `work` runs, and then has the shard of this key again.
    pub(super) fn unlocked<R>(&mut self, hash: u64, work: impl FnOnce() -> R) -> R {
        let result = self.guard.unlocked(work);
        self.follow_key(hash);
        self.follow_rules();
        result
    }

    #[inline]
    pub(crate) fn store(&self) -> &'a Store<K, V> {
        self.store
    }

    #[inline]
    pub(crate) fn gauges(&self) -> &'a Gauges {
        self.guard.counters()
    }

    #[inline]
    pub(crate) fn pending(&mut self) -> &mut PendingLoads<K, V> {
        &mut self.guard.pending.0
    }

    /// The shard beside its pending loads.
    pub(super) fn with_pending(&mut self) -> (&Shard<K, V>, &mut PendingLoads<K, V>) {
        let State { shard, pending, .. } = &mut *self.guard;
        (shard, &mut pending.0)
    }

    /// Makes way for a load of a key that has none, or only one that is overdue. The callers that waited
    /// for the overdue load are added to `followers`.
    #[inline]
    pub(crate) fn make_way(
        &mut self,
        hash: u64,
        key: &impl Equivalent<K>,
        purpose: Purpose,
        followers: &mut Queue<V>,
    ) {
        if self.pending().is_empty() {
            return;
        }
        // An update may yet leave the value as it is, and the value then still needs its refresh.
        if !purpose.is_update() {
            self.pending().cancel_jobs(hash, key);
        }
        if purpose != Purpose::QueuedRefresh {
            self.pending().supersede(hash, key, followers);
        }
    }

    /// Adds the record of a load, after [`Self::make_way`]. In a cache with hooks, the result includes a
    /// second reference to the key, for the loader to run them with.
    #[inline]
    pub(crate) fn start_load(
        &mut self,
        hash: u64,
        key: K,
        purpose: Purpose,
        batch: Option<LoaderId>,
        followers: &mut Queue<V>,
    ) -> (Ticket, Option<Arc<K>>) {
        let overdue_at = match self.store.load_timeout() {
            NEVER => NEVER,
            timeout => self.store.status().clock().now().saturating_add(timeout),
        };
        let (key, shared) = if self.store.has_hooks() && purpose != Purpose::QueuedRefresh {
            let shared = Arc::new(key);
            (LoadKey::Shared(Arc::clone(&shared)), Some(shared))
        } else {
            (LoadKey::Owned(key), None)
        };
        (self.pending().start(hash, key, purpose, overdue_at, batch, followers), shared)
    }

    /// Sets the time from which a loader reloads an entry.
    pub(crate) fn set_refresh(&mut self, slot: u32, refresh: u64) {
        let deadline = Deadline { refresh, ..self.deadline(slot) };
        self.set_deadline(slot, &deadline);
    }

    /// Why an entry leaves, if not for `otherwise`.
    #[inline]
    pub(super) fn cause(&self, slot: u32, now: u64, otherwise: Cause) -> Cause {
        if now != 0 && self.is_expired(slot, now) { Cause::Expired } else { otherwise }
    }

    /// Takes an entry out for the listener, and keeps its charge. [`Self::tidy`] must follow.
    #[inline(never)]
    pub(super) fn expel(
        &mut self,
        slot: u32,
        cause: Cause,
        credit: &mut Credit,
        deferred: &mut Deferred<K, V>,
    ) {
        let (weight, entry) = (self.weight_of(slot), self.remove(slot));
        credit.earn(charge(weight));
        self.measure();
        self.gauges().departures[cause as usize].count();
        // No setting could have kept a key that is removed. Each has its own evictions and deadlines.
        if cause == Cause::Removed && self.store.status().follows(entry.hash(), weight) {
            deferred.report(Event::new(entry.hash(), Kind::Gone, weight));
        }
        if self.store.keeps_departures() {
            deferred.departures().push((entry.key, entry.value, cause));
        }
    }

    /// Brings the gauges of the shard's size up to date.
    #[inline]
    pub(super) fn measure(&self) {
        let gauges = self.gauges();
        gauges.len.set(self.len());
        gauges.weight.set(self.weight());
        if self.store.pinned().is_some() {
            gauges.parked.set(self.parked().0);
            gauges.parked_charge.set(self.parked().1);
        }
    }

    /// Keeps the memory that it has to spare, until this time unless an earlier one is set.
    pub(super) fn keep_memory(&mut self, until: u64) {
        if self.is_sparse() && self.len() < MOST_KEPT {
            self.guard.shrink_at = self.guard.shrink_at.min(until);
        }
    }

    /// Stops keeping memory, if the time for that is over, once it has given all back. Returns whether
    /// it gave some.
    pub(super) fn release_memory(&mut self, now: u64) -> bool {
        let shrinks = self.guard.shrink_at <= now && self.is_sparse();
        if shrinks {
            self.shrink(SHRINKING_STEP);
        }
        if self.guard.shrink_at <= now && !self.is_sparse() {
            self.guard.shrink_at = NEVER;
        }
        shrinks
    }

    /// Gives back all the memory that it can spare, in a call on the whole cache.
    pub(super) fn tidy_fully(&mut self) {
        while self.release_memory(NEVER) {}
        self.tidy();
    }

    /// Ends a change to the entries or their deadlines. Slots change.
    #[inline]
    pub(crate) fn tidy(&mut self) {
        if self.is_sparse() && self.guard.shrink_at == NEVER {
            // It was dense after the last change, so the work is in proportion to this one.
            self.shrink(u32::MAX);
        }
        let (due, gauges) = (self.next_due().min(self.guard.shrink_at), self.gauges());
        if self.store.expiry().is_used() && due != gauges.next_due() {
            let is_sooner = due < gauges.next_due();
            gauges.set_next_due(due);
            if is_sooner {
                self.store.expiry().expect(due);
            }
        }
    }
}
