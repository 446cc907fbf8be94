//! A shard's keys that are being loaded or updated.
//!
//! A write or a removal makes a key's pending load *stale*: its value is not cached. Callers that
//! were already waiting still share it, unless the write left them a newer one. Later callers wait
//! for it to end and then look again, so that the key never has two loaders.
//!
//! Most loads have no second caller, and most shards one load at most. Such a load allocates nothing.

use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::running::{LoaderId, Ticket};
use super::signal::{Outcome, SharedError, Waiter, Wakeup};
use crate::shard::SHARD_BITS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Validity {
    Valid,
    Stale,
    /// Its own code wrote to the key.
    StaleByItself,
}

pub(crate) struct PendingLoad<K, V> {
    hash: u64,
    number: u64,
    loader: LoaderId,
    /// `None` while the loader writes its value. Until that ends, it stands for any key of its hash.
    pub(crate) key: Option<K>,
    validity: Validity,
    waiters: Waiters<V>,
}

/// Those who share a load's value, and those who came too late for that.
pub(crate) struct Waiters<V> {
    sharing: Option<Wakeup<V>>,
    late: Option<Wakeup<V>>,
}

impl<V> Waiters<V> {
    #[inline]
    fn exist(&self) -> bool {
        self.sharing.is_some() || self.late.is_some()
    }

    /// Wakes them, with the value if it is theirs. The caller holds no lock.
    #[inline]
    pub(crate) fn share(self, value: &V)
    where
        V: Clone,
    {
        #[cold]
        fn wake<V: Clone>(Waiters { sharing, .. }: Waiters<V>, value: &V) {
            sharing.into_iter().for_each(|it| it.send(Outcome::Value(Arc::new(value.clone()))));
        }
        if self.exist() {
            wake(self, value);
        }
    }
}

impl<K, V> PendingLoad<K, V> {
    #[inline]
    pub(crate) fn validity(&self) -> Validity {
        self.validity
    }

    /// What is left of a load whose key has been taken.
    #[inline]
    pub(crate) fn into_waiters(self) -> Waiters<V> {
        debug_assert!(self.key.is_none());
        self.waiters
    }

    /// Gives an error, if there is one, to those who wait for its value. The caller holds no lock.
    pub(crate) fn share_error(&mut self, error: Option<SharedError>) {
        if let Some((sharing, error)) = self.waiters.sharing.take().zip(error) {
            sharing.send(Outcome::Error(error));
        }
    }

    #[inline]
    fn is_for(&self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash == hash && self.key.as_ref().is_none_or(|own| key.equivalent(own))
    }

    fn outdate(&mut self) {
        let by_itself = self.loader.is_running_here();
        self.validity = if by_itself { Validity::StaleByItself } else { Validity::Stale };
    }
}

/// The answer to a caller that finds its key pending.
pub(crate) enum Joined<V> {
    Waiting(Waiter<V>),
    /// The caller is that load's own code.
    Itself,
}

/// It must stay at one address.
#[repr(C)]
pub(crate) struct PendingLoads<K, V> {
    /// The last one's number, and how many there are.
    started: u64,
    len: usize,
    first: Option<PendingLoad<K, V>>,
    others: HashTable<PendingLoad<K, V>>,
}

/// The table wants entropy in the low bits, which a shard's keys share.
fn spread(hash: u64) -> u64 {
    hash.rotate_right(SHARD_BITS)
}

impl<K, V> PendingLoads<K, V> {
    pub(super) fn new() -> Self {
        Self { started: 0, len: 0, first: None, others: HashTable::new() }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn find(
        &mut self,
        hash: u64,
        test: impl Fn(&PendingLoad<K, V>) -> bool,
    ) -> Option<&mut PendingLoad<K, V>> {
        match &mut self.first {
            Some(first) if test(first) => Some(first),
            _ => self.others.find_mut(spread(hash), test),
        }
    }

    #[inline]
    pub(crate) fn get(&mut self, ticket: Ticket) -> &mut PendingLoad<K, V> {
        self.find(ticket.hash, |load| load.number == ticket.number).expect("the load is pending")
    }

    pub(crate) fn contains(&mut self, hash: u64, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.find(hash, |load| load.is_for(hash, key)).is_some()
    }

    /// Makes the caller a waiter, if the key is pending.
    #[inline]
    pub(crate) fn join(&mut self, hash: u64, key: &impl Equivalent<K>) -> Option<Joined<V>> {
        if self.is_empty() { None } else { self.join_some(hash, key) }
    }

    #[inline(never)]
    fn join_some(&mut self, hash: u64, key: &impl Equivalent<K>) -> Option<Joined<V>> {
        let load = self.find(hash, |load| load.is_for(hash, key))?;
        if load.loader.is_running_here() {
            return Some(Joined::Itself);
        }
        let shares = load.validity == Validity::Valid && load.key.is_some();
        let wakeup = if shares { &mut load.waiters.sharing } else { &mut load.waiters.late };
        Some(Joined::Waiting(wakeup.get_or_insert_with(Wakeup::new).waiter()))
    }

    /// Starts the load of a key that is not pending, by itself or as part of a batch.
    #[inline]
    pub(crate) fn start(&mut self, hash: u64, key: K, batch: Option<LoaderId>) -> Ticket {
        (self.started, self.len) = (self.started + 1, self.len + 1);
        let (number, key, validity) = (self.started, Some(key), Validity::Valid);
        let loader = batch.unwrap_or(LoaderId { table: std::ptr::from_ref(self).addr(), number });
        let waiters = Waiters { sharing: None, late: None };
        let load = PendingLoad { hash, number, loader, key, validity, waiters };
        match &mut self.first {
            Some(_) => self.start_another(load),
            first => _ = first.get_or_insert(load),
        }
        Ticket { hash, number, loader }
    }

    #[inline(never)]
    fn start_another(&mut self, load: PendingLoad<K, V>) {
        self.others.insert_unique(spread(load.hash), load, |load| spread(load.hash));
    }

    /// The caller must drop the result under no lock.
    #[inline]
    pub(crate) fn end(&mut self, ticket: Ticket) -> PendingLoad<K, V> {
        self.len -= 1;
        match self.first.take_if(|load| load.number == ticket.number) {
            Some(load) => load,
            None => self.end_another(ticket),
        }
    }

    #[inline(never)]
    fn end_another(&mut self, ticket: Ticket) -> PendingLoad<K, V> {
        let found = self.others.find_entry(spread(ticket.hash), |it| it.number == ticket.number);
        let (load, _) = found.ok().expect("the load is pending").remove();
        if self.others.capacity() > 4 * self.others.len() + 16 {
            self.others.shrink_to(2 * self.others.len(), |load| spread(load.hash));
        }
        load
    }

    /// Notes a removal of a key, or a write. After a write, `wake` takes those who wait for the key.
    #[inline(never)]
    pub(super) fn outdate<Q: Equivalent<K> + ?Sized>(
        &mut self,
        hash: u64,
        key: &Q,
        mut wake: Option<&mut dyn FnMut(Wakeup<V>)>,
    ) {
        let wakes = wake.is_some();
        let is_due = |load: &PendingLoad<K, V>| {
            (load.validity == Validity::Valid || wakes && load.waiters.exist())
                && load.is_for(hash, key)
        };
        while let Some(load) = self.find(hash, is_due) {
            load.outdate();
            if let Some(wake) = &mut wake {
                let Waiters { sharing, late } = &mut load.waiters;
                [sharing.take(), late.take()].into_iter().flatten().for_each(wake);
            }
        }
    }

    pub(super) fn outdate_all(&mut self) {
        self.first.iter_mut().chain(&mut self.others).for_each(PendingLoad::outdate);
    }
}
