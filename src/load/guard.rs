//! The right and the duty to end one key's pending load.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::shard::Part;
use crate::store::{
    Deferred, Exchange, LoaderId, Locked, PendingLoad, SharedError, Store, Ticket, Validity, Write,
    lookup, removal,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Load,
    /// The key has a value, which others get meanwhile.
    Refresh,
    /// It counts as no load, and its waiters look again.
    Update,
}

/// Dropped, it counts as a failure, and a waiter or the next caller takes over.
pub(crate) struct Load<'a, K: Eq, V> {
    store: &'a Store<K, V>,
    ticket: Ticket,
    purpose: Purpose,
    started: u64,
    is_over: bool,
}

impl<'a, K: Eq, V> Load<'a, K, V> {
    /// Takes charge of a load that has just been made pending.
    #[inline(always)]
    pub(super) fn new(store: &'a Store<K, V>, ticket: Ticket, purpose: Purpose) -> Self {
        let started = if purpose == Purpose::Update { 0 } else { store.status().clock().now() };
        Self { store, ticket, purpose, started, is_over: false }
    }

    #[inline]
    pub(super) fn loader(&self) -> LoaderId {
        self.ticket.loader
    }

    pub(super) fn store(&self) -> &'a Store<K, V> {
        self.store
    }

    /// The nanoseconds since it started.
    #[inline(always)]
    pub(super) fn elapsed(&self) -> u64 {
        self.store.status().clock().now().saturating_sub(self.started)
    }

    /// The caller must drop the result under no lock.
    #[inline(always)]
    fn end(&mut self, shard: &mut Locked<K, V>, took: u64) -> PendingLoad<K, V> {
        self.is_over = true;
        if self.purpose != Purpose::Update {
            shard.gauges().loads.count();
            shard.gauges().load_time.add(took);
        }
        shard.pending().end(self.ticket)
    }

    /// Ends it before its loader has run, as if it had not started.
    pub(super) fn withdraw(mut self) {
        self.is_over = true;
        let _left = self.store.lock(self.ticket.hash).pending().end(self.ticket);
    }

    /// Ends it as a failure. Returns its record, and its shard still locked.
    fn give_up(&mut self, took: u64) -> (Locked<'a, K, V>, PendingLoad<K, V>) {
        let mut shard = self.store.lock(self.ticket.hash);
        let left = self.end(&mut shard, took);
        if self.purpose != Purpose::Update {
            shard.gauges().load_failures.count();
        }
        (shard, left)
    }

    /// Ends it with an error, which its waiters may share. After a refresh, it returns the value that
    /// the key has now, whose next refresh it puts off.
    #[cold]
    pub(super) fn fail(mut self, took: u64, error: Option<SharedError>) -> Option<V>
    where
        V: Clone,
    {
        let (store, mut left, mut shard);
        (store, (shard, left)) = (self.store, self.give_up(took));
        let key = left.key.as_ref().filter(|_| self.purpose == Purpose::Refresh);
        let found = key.and_then(|key| lookup::peek(store, &shard, self.ticket.hash, key));
        let (slot, held) = found.map(|(slot, value)| (slot, value.clone())).unzip();
        if let Some(slot) = slot.filter(|_| left.validity() == Validity::Valid) {
            shard.set_refresh(
                slot,
                store.now().saturating_add(store.expiry().lifetimes().to_refresh),
            );
        }
        drop(shard);
        left.share_error(error);
        held
    }

    /// Ends it with no value, and removes any that the key has, unless the load is stale. Its waiters
    /// may share `absence`.
    pub(super) fn find_nothing(
        mut self,
        took: u64,
        absence: Option<SharedError>,
        deferred: &mut Deferred<K, V>,
    ) {
        let mut left = self.remove(took, deferred);
        left.share_error(absence);
        deferred.drop_later(left.key.take(), None);
    }

    fn remove(&mut self, took: u64, deferred: &mut Deferred<K, V>) -> PendingLoad<K, V> {
        let left;
        let mut shard = self.store.lock(self.ticket.hash);
        left = self.end(&mut shard, took);
        if let (Validity::Valid, Some(key)) = (left.validity(), &left.key) {
            let removed = removal::remove_from(&mut shard, self.ticket.hash, key, deferred);
            removed.into_iter().for_each(|departure| deferred.departures().push(departure));
        }
        left
    }

    /// Offers a value to the cache, unless the load is stale. A loaded one goes to the waiters anyway.
    #[inline(always)]
    fn write(
        &mut self,
        write: &mut Write<K, V>,
        value: &V,
        lifetime: Option<Duration>,
        took: u64,
    ) -> Validity
    where
        V: Clone,
    {
        let (store, ticket, is_update) = (self.store, self.ticket, self.purpose == Purpose::Update);
        if is_update {
            write.force_into(Part::Main);
        } else {
            write.metadata.cost = took.max(1) as f32;
        }
        if store.has_hooks() {
            write.key = store.lock(ticket.hash).pending().get(ticket).key.take();
            ticket.loader.run(|| write.prepare(store, lifetime));
        } else {
            write.prepare(store, lifetime);
        }
        let mut shard = write.lock(store);
        write.apply(&mut shard, |shard, write| {
            let pending = shard.pending().get(ticket);
            if let Some(key) = pending.key.take() {
                write.key = Some(key);
            }
            pending.validity() == Validity::Valid
        });
        let left = self.end(&mut shard, took);
        drop(shard);
        let validity = left.validity();
        if !is_update {
            left.into_waiters().share(value);
        }
        validity
    }

    /// Ends it with a value, and leaves the listener to the caller.
    pub(super) fn fill_among_others(mut self, value: &V, took: u64, deferred: &mut Deferred<K, V>)
    where
        V: Clone,
    {
        let mut write = Write::new(self.ticket.hash, None, value.clone());
        self.write(&mut write, value, None, took);
        write.finish_later(self.store, deferred);
    }

    /// Ends it with a value. `lifetime` outranks the cache's.
    #[inline(never)]
    pub(crate) fn fill(&mut self, value: &V, lifetime: Option<Duration>)
    where
        V: Clone,
    {
        let (store, ticket, took) = (self.store, self.ticket, self.elapsed());
        let (mut key, mut copy) = (None, value.clone());
        if lifetime.is_none() && !store.has_extras() {
            let mut shard = store.lock(ticket.hash);
            let pending = shard.pending().get(ticket);
            if pending.validity() == Validity::Valid && !store.has_extras() {
                key = pending.key.take();
            }
            if let Some(own) = &key {
                let found = shard.locate(ticket.hash, own);
                let pair = (key.expect("it is there"), copy);
                match Exchange::make(&mut shard, ticket.hash, found, pair) {
                    Ok(exchange) => {
                        let waiters = self.end(&mut shard, took).into_waiters();
                        drop(shard);
                        waiters.share(value);
                        return exchange.finish(store);
                    }
                    Err(pair) => (key, copy) = (Some(pair.0), pair.1),
                }
            }
        }
        self.fill_in_general(Write::new(ticket.hash, key, copy), value, lifetime, took);
    }

    #[inline(never)]
    fn fill_in_general(
        &mut self,
        mut write: Write<K, V>,
        value: &V,
        lifetime: Option<Duration>,
        took: u64,
    ) where
        V: Clone,
    {
        self.write(&mut write, value, lifetime, took);
        write.finish(self.store);
    }

    /// Ends an update. If a write came in between, nothing changes, and the key comes back.
    pub(super) fn commit(mut self, value: Option<&V>) -> Result<(), (K, Validity)>
    where
        V: Clone,
    {
        let Some(value) = value else {
            let mut deferred = Deferred::new();
            let mut left = self.remove(0, &mut deferred);
            let (key, validity) = (left.key.take(), left.validity());
            drop(left);
            self.store.finish(deferred);
            return key
                .filter(|_| validity != Validity::Valid)
                .map_or(Ok(()), |key| Err((key, validity)));
        };
        let mut write = Write::new(self.ticket.hash, None, value.clone());
        let validity = self.write(&mut write, value, None, 0);
        let key = write.key.take_if(|_| validity != Validity::Valid);
        write.finish(self.store);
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

/// Polls a loader's future. Its destructor is the loader's code too, so it goes once it is ready.
#[inline(always)]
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

/// Makes and awaits a loader's future.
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
