//! The right and the duty to end one key's pending load.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::shard::{Deadline, Part};
use crate::store::{
    Deferred, Exchange, Locked, Outcome, PendingLoad, SharedError, Store, Ticket, Validity, Write,
    lookup, removal, run,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Load,
    /// The key has a value, which others get meanwhile.
    Refresh,
    /// It counts as no load, and its waiters look again.
    Update,
}

/// Dropped, it counts as a failure, and a waiter takes over.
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

    pub(super) fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// Runs the loader's code.
    #[inline(always)]
    pub(super) fn run<R>(&self, code: impl FnOnce() -> R) -> R {
        run(&[self.ticket], code)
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

    /// Ends it with no value. Those who wait for it share the error, if there is one.
    pub(super) fn give_up(&mut self, took: u64, failed: bool, error: Option<SharedError>) {
        let (store, hash, purpose) = (self.store, self.ticket.hash, self.purpose);
        let mut left;
        let mut shard = store.lock(hash);
        left = self.end(&mut shard, took);
        if failed && purpose != Purpose::Update {
            shard.gauges().load_failures.count();
        }
        // In a panic it compares no keys, which could panic again.
        let key =
            left.key.as_ref().filter(|_| purpose == Purpose::Refresh && !std::thread::panicking());
        if let Some(slot) = key.and_then(|key| shard.find(hash, key)) {
            postpone_refresh(store, &mut shard, slot);
        }
        drop(shard);
        if let Some((sharing, error)) = left.sharing.take().zip(error) {
            sharing.send(Outcome::Error(error));
        }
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
            self.run(|| write.prepare(store, lifetime));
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
            left.share(value);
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
        deferred.append(write.take_deferred());
        write.report(self.store);
    }

    /// Ends it with a value. `lifetime` outranks the cache's.
    #[inline(never)]
    pub(crate) fn fill(mut self, value: &V, lifetime: Option<Duration>)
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
                        let left = self.end(&mut shard, took);
                        drop(shard);
                        left.share(value);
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
        mut self,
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
        let Some(value) = value else { return self.remove() };
        let mut write = Write::new(self.ticket.hash, None, value.clone());
        let validity = self.write(&mut write, value, None, 0);
        let key = write.key.take_if(|_| validity != Validity::Valid);
        write.finish(self.store);
        key.map_or(Ok(()), |key| Err((key, validity)))
    }

    fn remove(mut self) -> Result<(), (K, Validity)> {
        let (store, hash, mut deferred) = (self.store, self.ticket.hash, Deferred::new());
        let mut left;
        let mut shard = store.lock(hash);
        left = self.end(&mut shard, 0);
        let (Validity::Valid, Some(key)) = (left.validity(), &left.key) else {
            return Err((left.key.take().expect("it has written nothing"), left.validity()));
        };
        let removed = removal::remove_from(&mut shard, hash, key, &mut deferred);
        drop((shard, left));
        store.finish(deferred);
        removed.into_iter().for_each(|departure| store.listener().tell(departure));
        Ok(())
    }
}

impl<K: Eq, V> Drop for Load<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.is_over {
            self.give_up(self.elapsed(), true, None);
        }
    }
}

fn postpone_refresh<K, V>(store: &Store<K, V>, shard: &mut Locked<K, V>, slot: u32) {
    let now = store.now();
    let refresh = now.saturating_add(store.expiry().lifetimes().to_refresh);
    let deadline = Deadline { refresh, ..shard.deadline(slot) };
    shard.set_deadline(slot, &deadline);
}

/// Starts to reload a key whose value is due for that, unless another caller has.
#[cold]
pub(super) fn refresh<K: Eq, V>(store: &Store<K, V>, hash: u64, key: K) -> Option<Load<'_, K, V>> {
    let mut shard = store.lock(hash);
    let (slot, _) = lookup::peek(store, &shard, hash, &key)?;
    if store.now() < shard.deadline(slot).refresh || shard.pending().contains(hash, &key) {
        return None;
    }
    postpone_refresh(store, &mut shard, slot);
    shard.gauges().refreshes.count();
    let ticket = shard.pending().start(hash, key);
    drop(shard);
    Some(Load::new(store, ticket, Purpose::Refresh))
}

/// Polls the future of some loads. Its destructor is their code too, so it goes once it is ready.
#[inline(always)]
pub(super) fn poll<F: Future>(
    tickets: &[Ticket],
    mut future: Pin<&mut Option<F>>,
    context: &mut Context,
) -> Poll<F::Output> {
    run(tickets, || {
        let polled = future.as_mut().as_pin_mut().expect("it has not ended").poll(context);
        if polled.is_ready() {
            future.set(None);
        }
        polled
    })
}

/// Makes and awaits the future of some loads.
pub(super) async fn drive<F: Future>(tickets: &[Ticket], make: impl FnOnce() -> F) -> F::Output {
    struct Cancel<'a, F>(&'a [Ticket], Pin<&'a mut Option<F>>);
    impl<F> Drop for Cancel<'_, F> {
        fn drop(&mut self) {
            run(self.0, || self.1.set(None));
        }
    }
    let future = std::pin::pin!(Some(run(tickets, make)));
    let mut future = Cancel(tickets, future);
    std::future::poll_fn(|context| poll(tickets, future.1.as_mut(), context)).await
}
