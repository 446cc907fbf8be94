//! [`Load`], the guard whose holder must end one key's pending load.
//!
//! While a load is pending, its shard keeps a *record* of it, with the key and the waiters. The
//! loader runs under no lock. Each way to end the load then locks the shard and takes the record
//! out, and the waiters are woken after the unlock:
//!
//! ```text
//! fill, fill_among_others   the loader has a value
//! find_nothing              the loader has found that there is no value
//! fail, drop                the loader has failed, panicked or been cancelled
//! commit, commit_removal    an update (`compute`) changes the key
//! withdraw                  the load is taken back, and not counted
//! ```
//!
//! A write or a removal of the key meanwhile makes the load *stale*, and its result then changes
//! nothing in the cache. The same goes for a load that is *overdue*, having outlasted the load
//! timeout, though an overdue update stays valid until another caller *supersedes* it, by starting
//! a load or an update in its place.
//!
//! `fill` tries three forms of write, the cheapest first: an [`Exchange`] in a cache with no
//! weights, costs, pins, groups or deadlines, then a [`Displacement`], and then the general
//! [`Write`].
//!
//! The user's code for a load runs inside [`LoaderId::run`]. Code that asks for its own key is then
//! detected, and does not wait for itself. Each `took` is the load's duration in nanoseconds.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::key::FetchKey;
use crate::shard::{Deadline, Part};
use crate::store::{
    Admission, Deferred, Displacement, Exchange, LoaderId, Locked, PendingLoad, Prepared, Purpose,
    SharedError, Store, Ticket, Validity, WaitQueue, Write, lookup, removal,
};

/// The right and the duty to end one key's pending load or update. If the guard is dropped before
/// that, the load ends as a failure, and a waiter or the next caller takes over.
pub(crate) struct Load<'a, K: Eq, V> {
    store: &'a Store<K, V>,
    /// Names the load's record in its shard.
    ticket: Ticket,
    purpose: Purpose,
    /// In a cache with hooks (the user's functions of an entry, such as the weigher), a second
    /// reference to the key in the load's record. It lets the hooks run under no lock.
    shared_key: Option<Arc<K>>,
    /// The clock's time when the load started, in nanoseconds. It is 0 for an update, which is not
    /// timed.
    started: u64,
    is_over: bool,
}

/// The key of an update that could not commit, and the reason: a write or a removal came first, or
/// another caller superseded the update.
pub(super) type Overtaken<K> = (K, Validity);

impl<'a, K: Eq, V> Load<'a, K, V> {
    /// Starts a load and unlocks the shard. No other load may hold the key, unless that load is
    /// overdue. The callers in `followers` become waiters of the new load.
    ///
    /// `key` comes before `shard` so that, on a panic, the key's destructor runs after the unlock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start(
        hash: u64,
        key: impl FetchKey<K>,
        purpose: Purpose,
        batch: Option<LoaderId>,
        followers: &mut WaitQueue<V>,
        mut shard: Locked<'a, K, V>,
    ) -> Self {
        let store = shard.store();
        shard.make_way(hash, &key, purpose, followers);
        let (ticket, shared_key) =
            shard.start_load(hash, key.into_owned(), purpose, batch, followers);
        drop(shard);
        let started = if purpose.is_update() { 0 } else { store.status().clock().now() };
        Self { store, ticket, purpose, shared_key, started, is_over: false }
    }

    #[inline]
    pub(super) fn loader(&self) -> LoaderId {
        self.ticket.loader
    }

    pub(super) fn store(&self) -> &'a Store<K, V> {
        self.store
    }

    /// The nanoseconds since the load started.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn elapsed(&self) -> u64 {
        self.store.status().clock().now().saturating_sub(self.started)
    }

    #[inline]
    fn validity(&self, record: &PendingLoad<K, V>) -> Validity {
        record.validity(self.store.status().clock())
    }

    /// Counts the load, unless it is an update, and takes its record out of the shard. The caller
    /// must drop the record under no lock, since that wakes waiters and may drop the key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(&mut self, shard: &mut Locked<K, V>, took: u64) -> PendingLoad<K, V> {
        (self.is_over, self.shared_key) = (true, None);
        if !self.purpose.is_update() {
            shard.gauges().loads.count();
            shard.gauges().load_time.add(took);
        }
        shard.pending().end(self.ticket)
    }

    /// Ends the load without counting it or changing the entry. Its waiters claim the key again.
    pub(super) fn withdraw(mut self) {
        self.is_over = true;
        let _record = self.store.lock(self.ticket.hash).pending().end(self.ticket);
    }

    /// Ends the load as a failure. Returns its shard, still locked, and its record.
    fn give_up(&mut self, took: u64) -> (Locked<'a, K, V>, PendingLoad<K, V>) {
        let mut shard = self.store.lock(self.ticket.hash);
        let record = self.end(&mut shard, took);
        if !self.purpose.is_update() {
            shard.gauges().load_failures.count();
        }
        (shard, record)
    }

    /// Ends the load as a failure, and sends `error`, if there is one, to its waiters.
    ///
    /// After a failed refresh it returns the key's current value, if there is one. If that value
    /// still needs a refresh, its refresh time is moved on.
    #[cold]
    pub(super) fn fail(mut self, took: u64, error: Option<SharedError>) -> Option<V>
    where
        V: Clone,
    {
        let (store, hash, mut record, mut shard);
        (store, hash, (shard, record)) = (self.store, self.ticket.hash, self.give_up(took));
        let key = record.key().filter(|_| self.purpose == Purpose::Refresh);
        let found = key.and_then(|key| lookup::peek(store, &shard, hash, key));
        let (slot, held) = found.map(|(slot, value)| (slot, value.clone())).unzip();
        if let Some(slot) = slot.filter(|&slot| shard.deadline(slot).refresh <= store.now()) {
            shard.set_refresh(
                slot,
                store.expiry().next_refresh(store.now(), store.shortening(hash)),
            );
        }
        drop(shard);
        record.share_error(error);
        held
    }

    /// Ends a load that has found no value, and removes the key's entry unless the load is stale.
    /// `absence`, if there is one, is sent to the waiters.
    pub(super) fn find_nothing(
        mut self,
        took: u64,
        absence: Option<SharedError>,
        deferred: &mut Deferred<K, V>,
    ) {
        let mut record = self.remove(took, deferred);
        record.share_error(absence);
        deferred.drop_later(record.take_key(), None);
    }

    /// Ends the load and returns its record. Unless the load is stale, it also removes the key's
    /// entry and cancels any queued refresh.
    fn remove(&mut self, took: u64, deferred: &mut Deferred<K, V>) -> PendingLoad<K, V> {
        let record;
        let mut shard = self.store.lock(self.ticket.hash);
        record = self.end(&mut shard, took);
        if let (Validity::Valid, Some(key)) = (self.validity(&record), record.key()) {
            shard.pending().cancel_jobs(self.ticket.hash, key);
            let removed = removal::remove_from(&mut shard, self.ticket.hash, key, deferred);
            removed.into_iter().for_each(|departure| deferred.departures().push(departure));
        }
        record
    }

    /// Runs the cache's hooks, such as the weigher, on a value. They count as the loader's code.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn prepare(&mut self, value: &V, lifetime: Option<Duration>) -> Prepared {
        let (store, hash, key) = (self.store, self.ticket.hash, self.shared_key.take());
        let prepare =
            || Prepared::new(store, key.as_deref(), value, lifetime, || store.shortening(hash));
        if key.is_some() { self.loader().run(prepare) } else { prepare() }
    }

    /// Ends the load by placing a prepared write, unless the load is stale. `adjust` runs under the
    /// lock before the write is placed, and again whenever the write has had to unlock.
    ///
    /// Returns what became of the value, and the load's record, whose key has moved to the write.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn place(
        &mut self,
        write: &mut Write<K, V>,
        took: u64,
        adjust: impl Fn(&mut Locked<K, V>, &mut Write<K, V>),
    ) -> (Admission, PendingLoad<K, V>) {
        let mut shard = write.lock(self.store);
        let placed = write.apply(&mut shard, |shard, write| {
            let record = shard.pending().get(self.ticket);
            if let Some(key) = record.take_key() {
                write.key = Some(key);
            }
            let is_valid = self.validity(record) == Validity::Valid;
            if is_valid {
                adjust(shard, write);
            }
            is_valid
        });
        if placed.is_none() {
            write.refuse_as_outdated(&shard, self.purpose == Purpose::Load);
        }
        (placed.unwrap_or(Admission::Outdated), self.end(&mut shard, took))
    }

    /// Ends the load by offering its value to the cache. The waiters get the value whether or not
    /// it is stored. With no cost hook, the entry's cost is the time that the load took.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn write(
        &mut self,
        write: &mut Write<K, V>,
        value: &V,
        prepared: Prepared,
        took: u64,
    ) -> Admission
    where
        V: Clone,
    {
        write.adopt(prepared);
        if self.store.hooks().cost.is_none() {
            write.metadata.cost = took.max(1) as f32;
        }
        let (admission, record) = self.place(write, took, |_, _| {});
        record.into_waiters().share(value);
        admission
    }

    /// Ends one load of a bulk load with a value. Work for the listener goes into `deferred`, so
    /// that the caller can end all of its loads first.
    pub(super) fn fill_among_others(mut self, value: &V, took: u64, deferred: &mut Deferred<K, V>)
    where
        V: Clone,
    {
        let copy = value.clone();
        let prepared = self.prepare(&copy, None);
        let mut write = Write::new(self.ticket.hash, None, copy);
        self.write(&mut write, value, prepared, took);
        write.finish_later(self.store, deferred);
    }

    /// Ends the load with a value. `lifetime` is a time to live in place of the cache's.
    #[inline(never)]
    pub(crate) fn fill(&mut self, value: &V, lifetime: Option<Duration>) -> Admission
    where
        V: Clone,
    {
        let (store, ticket, took) = (self.store, self.ticket, self.elapsed());
        let (mut key, mut copy) = (None, value.clone());
        if lifetime.is_none() && !store.has_extras() {
            let mut shard = store.lock(ticket.hash);
            let record = shard.pending().get(ticket);
            if self.validity(record) == Validity::Valid && !store.has_extras() {
                key = record.take_key();
            }
            if let Some(own) = &key {
                let found = shard.locate(ticket.hash, own);
                let pair = (key.expect("it is there"), copy);
                match Exchange::make(&mut shard, ticket.hash, found, pair) {
                    Ok(exchange) => {
                        let waiters = self.end(&mut shard, took).into_waiters();
                        drop(shard);
                        waiters.share(value);
                        exchange.finish(store);
                        return Admission::Stored;
                    }
                    Err(pair) => {
                        shard.pending().get(ticket).return_key(pair.0);
                        copy = pair.1;
                    }
                }
            }
        }
        self.fill_with_extras(copy, value, lifetime, took)
    }

    /// The part of [`Self::fill`] for a write that cannot be an [`Exchange`]. It runs the hooks and
    /// tries a [`Displacement`]. `copy` is the clone of `value` that the cache is to store.
    #[inline(never)]
    fn fill_with_extras(
        &mut self,
        mut copy: V,
        value: &V,
        lifetime: Option<Duration>,
        took: u64,
    ) -> Admission
    where
        V: Clone,
    {
        let (store, ticket, prepared) = (self.store, self.ticket, self.prepare(&copy, lifetime));
        if prepared.may_be_short(store, ticket.hash) {
            // These two are declared before the shard's guard, so that even on a panic the keys and
            // values in them are dropped after the unlock.
            let key;
            let mut displacement = Displacement::new();
            let mut shard = store.lock_after_miss(ticket.hash);
            let record = shard.pending().get(ticket);
            let is_valid = self.validity(record) == Validity::Valid;
            key = record.take_key().expect("only the loader takes the key");
            let placed = match shard.locate(ticket.hash, &key) {
                Err(vacancy) if is_valid => {
                    displacement.make(&mut shard, &vacancy, (key, copy), &prepared)
                }
                _ => Err((key, copy)),
            };
            let Err(pair) = placed else {
                let waiters = self.end(&mut shard, took).into_waiters();
                drop(shard);
                waiters.share(value);
                displacement.finish(store, ticket.hash, &prepared);
                return Admission::Stored;
            };
            shard.pending().get(ticket).return_key(pair.0);
            drop(shard);
            copy = pair.1;
            ticket.loader.run(|| displacement.finish(store, ticket.hash, &prepared));
        }
        self.fill_in_general(copy, value, prepared, took)
    }

    /// The last resort of [`Self::fill`]: a general [`Write`], which handles every case.
    #[inline(never)]
    fn fill_in_general(&mut self, copy: V, value: &V, prepared: Prepared, took: u64) -> Admission
    where
        V: Clone,
    {
        let mut write = Write::new(self.ticket.hash, None, copy);
        let admission = self.write(&mut write, value, prepared, took);
        write.finish(self.store);
        admission
    }

    /// Ends an update by removing its key. If the update has been overtaken, nothing changes and
    /// the error gives the key back for another try.
    pub(super) fn commit_removal(mut self) -> Result<(), Overtaken<K>> {
        let mut deferred = Deferred::new();
        let mut record = self.remove(0, &mut deferred);
        let (key, validity) = (record.take_key(), self.validity(&record));
        drop(record);
        self.store.finish(deferred);
        key.filter(|_| validity != Validity::Valid).map_or(Ok(()), |key| Err((key, validity)))
    }

    /// Ends an update by storing a value. If the update has been overtaken, nothing changes and the
    /// error gives the key back for another try.
    ///
    /// If the update has read a value, `read` is the deadline that the entry had then. `inherit`
    /// then derives the new value's deadline from the entry's current one, or from `read` if the
    /// entry has left.
    pub(super) fn commit(
        mut self,
        value: V,
        read: Option<Deadline>,
        inherit: fn(&mut Write<K, V>, &Store<K, V>, &Deadline),
    ) -> Result<(), Overtaken<K>> {
        let (store, hash) = (self.store, self.ticket.hash);
        let prepared = self.prepare(&value, None);
        let mut write = Write::new(hash, None, value);
        write.force_into(Part::Main);
        write.adopt(prepared);
        let (admission, record) = self.place(&mut write, 0, |shard, write| {
            shard.pending().cancel_jobs(hash, write.key());
            if let Some(read) = read {
                let old = shard.find(hash, write.key()).map_or(read, |slot| shard.deadline(slot));
                inherit(write, store, &old);
            }
        });
        let validity = self.validity(&record);
        drop(record);
        let key = match admission {
            Admission::Outdated => {
                store.listener().copy_key(write.key()).or_else(|| write.key.take())
            }
            _ => None,
        };
        write.finish(store);
        key.map_or(Ok(()), |key| Err((key, validity)))
    }
}

impl<K: Eq, V> Drop for Load<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn abandon<K: Eq, V>(load: &mut Load<K, V>) {
            load.give_up(load.elapsed());
        }
        if !self.is_over {
            abandon(self);
        }
    }
}

/// Polls a loader's future as that loader's code. The future's destructor is the loader's code too,
/// so the future is dropped here as soon as it is ready.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn poll<F: Future>(
    loader: LoaderId,
    mut future: Pin<&mut Option<F>>,
    context: &mut Context,
) -> Poll<F::Output> {
    loader.run(|| {
        let polled = future.as_mut().as_pin_mut().expect("it has not ended").poll(context);
        if polled.is_ready() {
            future.set(None);
        }
        polled
    })
}

/// Makes a loader's future and awaits it. Making, polling and dropping the future all count as the
/// loader's code, even if the caller is cancelled.
pub(super) async fn drive<F: Future>(loader: LoaderId, make: impl FnOnce() -> F) -> F::Output {
    struct Cancel<'a, F>(LoaderId, Pin<&'a mut Option<F>>);
    impl<F> Drop for Cancel<'_, F> {
        fn drop(&mut self) {
            self.0.run(|| self.1.set(None));
        }
    }
    let future = std::pin::pin!(Some(loader.run(make)));
    let mut future = Cancel(loader, future);
    std::future::poll_fn(|context| poll(loader, future.1.as_mut(), context)).await
}
