//! A shard under its lock, and the bookkeeping that goes with a change to it.
//!
//! [`Store::lock`] returns a [`Locked`] that is the key's shard and runs the latest rules (what a
//! shard knows of the policy and the capacity). Its variants skip parts of that work for speed.
//!
//! A change to the entries ends with two steps. [`Locked::measure`] copies the shard's size to its
//! gauges, which other threads read without the lock. [`Locked::tidy`] frees spare memory and
//! schedules the next sweep for expired entries.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use equivalent::Equivalent;

use super::budget::Credit;
use super::deferred::Deferred;
use super::gauges::{Gauges, Hits};
use super::pending::PendingLoads;
use super::pending_load::{LoadKey, Purpose};
use super::running::{LoaderId, Ticket};
use super::shards::{ShardLock, ShardState, Store};
use super::signal::WaitQueue;
use crate::estimator::{Event, EventKind};
use crate::shard::{Deadline, NEVER, Shard, charge};
use crate::sync::{WriteGuard, yield_now};
use crate::telemetry::Cause;

/// The most slots that a shard frees in one step of [`Locked::release_memory`]. Freeing a slot may
/// move an entry, which costs a few cache misses.
const SHRINKING_STEP: u32 = 256;
/// A shard with this many entries or more does not keep the memory of expired entries, since one
/// call might then have to copy its whole list of vacant slots.
const MOST_KEPT: u64 = 1 << 15;

/// A shard whose lock is held for writing. It dereferences to the [`Shard`].
pub(crate) struct Locked<'a, K, V> {
    store: &'a Store<K, V>,
    guard: WriteGuard<'a, ShardState<K, V>, Gauges, Hits>,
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
    /// Locks a key's shard, and gives it the latest rules. The key's bucket is prefetched first.
    #[inline(always)]
    pub(crate) fn lock(&self, hash: u64) -> Locked<'_, K, V> {
        self.lock_of(hash).label().prefetch(hash);
        self.lock_after_miss(hash)
    }

    /// Like [`Self::lock`] without the prefetch, for a caller that has most likely just missed the
    /// key and so has its bucket in the processor's cache.
    #[inline(always)]
    pub(crate) fn lock_after_miss(&self, hash: u64) -> Locked<'_, K, V> {
        let mut shard = Locked::new(self, self.lock_of(hash));
        shard.follow_key(hash);
        shard.follow_rules();
        shard
    }

    /// Like [`Self::lock_after_miss`], but returns `None` in the rare case that the shard runs old
    /// rules or is no longer the key's shard.
    #[inline(always)]
    pub(crate) fn lock_if_up_to_date(&self, hash: u64) -> Option<Locked<'_, K, V>> {
        Some(Locked::new(self, self.lock_of(hash))).filter(|shard| shard.is_up_to_date_for(hash))
    }

    /// Locks what is most likely a key's shard. The caller must check [`Locked::is_up_to_date_for`]
    /// before it writes.
    #[inline(always)]
    pub(crate) fn lock_unchecked(&self, hash: u64) -> Locked<'_, K, V> {
        let lock = self.lock_of(hash);
        lock.label().prefetch(hash);
        Locked::new(self, lock)
    }

    /// Locks the shard with this index, and gives it the latest rules.
    pub(crate) fn lock_at(&self, at: usize) -> Locked<'_, K, V> {
        let mut shard = Locked { store: self, guard: self.shards.at(at).write() };
        shard.follow_rules();
        shard
    }

    /// Gives every shard the latest rules. Once this returns, no write uses older ones.
    pub(crate) fn follow_rules(&self) {
        (0..self.shards()).for_each(|at| _ = self.lock_at(at));
    }

    /// Makes every shard free all the memory that it can spare. A shard is unlocked between the
    /// steps, so that other calls go on.
    pub(super) fn release_memory(&self) {
        for at in 0..self.shards() {
            let mut shard = self.lock_at(at);
            while shard.release_memory(NEVER) {
                shard.hand_over();
                shard = self.lock_at(at);
            }
            shard.tidy();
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
            assert!(gauges.next_sweep() <= shard.earliest_deadline(), "a sweep is late");
            let is_a_job = |purpose| purpose == Purpose::QueuedRefresh;
            assert!(shard.pending().all().all(|load| is_a_job(load.purpose)), "a load did not end");
        }
        assert_eq!(used, self.status().budget().used(), "the room in use");
        assert!(used <= self.status().budget().capacity(), "the cache is over its capacity");
    }
}

impl<'a, K, V> Locked<'a, K, V> {
    /// Takes this lock, without checking that its shard is in use or has the latest rules.
    #[inline(always)]
    pub(super) fn new(store: &'a Store<K, V>, lock: &'a ShardLock<K, V>) -> Self {
        Self { store, guard: lock.write() }
    }

    /// Exchanges this lock for that of the key's shard, if the number of shards has changed since
    /// this shard was chosen.
    #[inline(always)]
    pub(super) fn follow_key(&mut self, hash: u64) {
        #[cold]
        #[inline(never)]
        fn chase<'a, K, V>(
            store: &'a Store<K, V>,
            guard: &mut WriteGuard<'a, ShardState<K, V>, Gauges, Hits>,
            hash: u64,
        ) {
            while !guard.has_key_of(hash) {
                // Another thread may still be moving the entries to their new shards.
                guard.unlocked(yield_now);
                guard.move_to(store.lock_of(hash));
            }
        }
        if !self.guard.has_key_of(hash) {
            chase(self.store, &mut self.guard, hash);
        }
    }

    pub(super) fn state(&mut self) -> &mut ShardState<K, V> {
        &mut self.guard
    }

    /// Whether this is the key's shard and runs the latest rules. Only a hit may skip this check: a
    /// shard that has a key's entry must be that key's shard.
    #[inline(always)]
    pub(crate) fn is_up_to_date_for(&self, hash: u64) -> bool {
        self.guard.has_key_of(hash) && self.guard.version == self.store.status().version()
    }

    #[inline]
    pub(super) fn follow_rules(&mut self) {
        self.guard.follow(self.store.status());
    }

    /// Releases the lock between two steps of a long call, and gives it to a thread that waits for
    /// it. A thread takes far longer to wake than this caller takes to lock again, so a plain
    /// unlock would keep the waiter out.
    pub(super) fn hand_over(self) {
        self.guard.unlock_fairly();
    }

    /// Releases the lock. If the shard has had no miss and no write since the last try, the lock is
    /// left *open*, so that readers can enter without its mutex.
    ///
    /// The lock stays closed if every hit changes the shard, as it does under an exact eviction
    /// order or a time to idle.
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

    /// Releases the lock while `work` runs, and then locks the shard of this hash again. That may
    /// be another shard by then.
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

    /// Borrows the shard and its pending loads at the same time.
    pub(super) fn with_pending(&mut self) -> (&Shard<K, V>, &mut PendingLoads<K, V>) {
        let ShardState { shard, pending, .. } = &mut *self.guard;
        (shard, &mut pending.0)
    }

    /// Prepares for a new load of a key that no load holds, or only a load that has timed out. The
    /// callers that waited for the old load are added to `followers`. Unless the new load is an
    /// update, the key's queued refreshes are cancelled.
    #[inline]
    pub(crate) fn make_way(
        &mut self,
        hash: u64,
        key: &impl Equivalent<K>,
        purpose: Purpose,
        followers: &mut WaitQueue<V>,
    ) {
        if self.pending().is_empty() {
            return;
        }
        // An update may leave the value as it is, and the value then still needs its refresh.
        if !purpose.is_update() {
            self.pending().cancel_jobs(hash, key);
        }
        if purpose != Purpose::QueuedRefresh {
            self.pending().supersede(hash, key, followers);
        }
    }

    /// Adds the record of a load, after [`Self::make_way`]. In a cache with hooks, the result
    /// includes a second reference to the key, so that the loader can run the hooks under no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn start_load(
        &mut self,
        hash: u64,
        key: K,
        purpose: Purpose,
        batch: Option<LoaderId>,
        followers: &mut WaitQueue<V>,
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

    /// Sets an entry's refresh time, from which a loader reloads it.
    pub(crate) fn set_refresh(&mut self, slot: u32, refresh: u64) {
        let deadline = Deadline { refresh, ..self.deadline(slot) };
        self.set_deadline(slot, &deadline);
    }

    /// The cause to report for an entry that leaves: `Expired` if it has expired, else `otherwise`.
    #[inline]
    pub(super) fn cause(&self, slot: u32, now: u64, otherwise: Cause) -> Cause {
        if now != 0 && self.is_expired(slot, now) { Cause::Expired } else { otherwise }
    }

    /// Removes an entry, adds its charge (what it took of the capacity) to `credit`, and puts it in
    /// `deferred` for the listener. [`Self::tidy`] must follow.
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
        // The estimator hears only of explicit removals, which would have happened under any
        // policy. It works out evictions and expiry by itself for each policy that it simulates.
        if cause == Cause::Removed && self.store.status().follows(entry.hash(), weight) {
            deferred.report(Event::new(entry.hash(), EventKind::Gone, weight));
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

    /// Makes a sparse shard keep its spare memory until the time `until`, unless an earlier time is
    /// set already.
    pub(super) fn keep_memory(&mut self, until: u64) {
        if self.is_sparse() && self.len() < MOST_KEPT {
            self.guard.shrink_at = self.guard.shrink_at.min(until);
        }
    }

    /// Frees one step's worth of the memory that the shard was keeping, if the time to keep it is
    /// over. Once no more is left to free, the shard stops keeping memory. Returns whether it freed
    /// any. A `now` of [`NEVER`] frees memory whatever the time.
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

    /// Like [`Self::tidy`], but also frees the memory that the shard was keeping. The work is not
    /// bounded, so it is for calls on the whole cache.
    pub(super) fn tidy_fully(&mut self) {
        while self.release_memory(NEVER) {}
        self.tidy();
    }

    /// Ends a change to the entries or their deadlines: shrinks a sparse shard, and makes sure of a
    /// sweep by the time that the shard needs one. Entries may move to other slots.
    #[inline]
    pub(crate) fn tidy(&mut self) {
        if self.is_sparse() && self.guard.shrink_at == NEVER {
            // The shard was dense after the last change, so the work of shrinking is in proportion
            // to the entries that this change removed.
            self.shrink(u32::MAX);
        }
        let (sweep_at, gauges) =
            (self.earliest_deadline().min(self.guard.shrink_at), self.gauges());
        if self.store.expiry().is_used() && sweep_at != gauges.next_sweep() {
            let is_sooner = sweep_at < gauges.next_sweep();
            gauges.set_next_sweep(sweep_at);
            if is_sooner {
                self.store.expiry().schedule_sweep(sweep_at);
            }
        }
    }
}
