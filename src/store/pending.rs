//! A shard's table of [pending loads](super::pending_load).
//!
//! A key may have several records, but at most one of them *holds* the key, which means that other
//! callers wait for that load. The other records have been superseded, or are queued refreshes. A
//! load is *overdue* once it has run for longer than the load timeout.
//!
//! Most loads have no second caller, and most shards have at most one load at a time. Such a load
//! takes no allocation here.

use equivalent::Equivalent;
use hashbrown::HashTable;

use super::clock::Clock;
use super::pending_load::{LoadKey, PendingLoad, Purpose, Validity, Waiters};
use super::running::{LoaderId, Ticket};
use super::signal::{WaitQueue, Waiter};

/// The answer to a caller that finds its key pending.
pub(crate) enum Joined<V> {
    /// The caller is to wait for the load.
    Waiting(Waiter<V>),
    /// The caller is that load's own loader, which would wait for itself for ever.
    Itself,
}

/// The pending loads of one shard. The table must not move, since its address is part of each
/// [`LoaderId`] that it makes.
#[repr(C)]
pub(crate) struct PendingLoads<K, V> {
    /// The number of the last load that was started.
    started: u64,
    len: usize,
    /// One record is stored inline, so that a lone load allocates nothing.
    first: Option<PendingLoad<K, V>>,
    others: HashTable<PendingLoad<K, V>>,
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
            _ => self.others.find_mut(hash, test),
        }
    }

    pub(super) fn all(&mut self) -> impl Iterator<Item = &mut PendingLoad<K, V>> {
        self.first.iter_mut().chain(&mut self.others)
    }

    #[inline]
    pub(crate) fn get(&mut self, ticket: Ticket) -> &mut PendingLoad<K, V> {
        self.find(ticket.hash, |load| load.has(ticket)).expect("the load is pending")
    }

    /// Whether a load or an update holds the key. If a clock is given, a load that is overdue does
    /// not count.
    pub(crate) fn is_held(
        &mut self,
        hash: u64,
        key: &impl Equivalent<K>,
        clock: Option<&Clock>,
    ) -> bool {
        let holder = self.find(hash, |load| load.holds_its_key() && load.is_for(hash, key));
        holder.is_some_and(|load| !clock.is_some_and(|clock| load.may_be_superseded(clock)))
    }

    /// Whether the key has a queued refresh that is not overdue.
    pub(crate) fn is_queued(&mut self, hash: u64, key: &impl Equivalent<K>, clock: &Clock) -> bool {
        let waits = |load: &PendingLoad<K, V>| load.is_queued() && !load.is_overdue(clock);
        self.find(hash, |load| waits(load) && load.is_for(hash, key)).is_some()
    }

    /// If a load holds the key, makes the caller one of its waiters, with the caller's `followers`
    /// behind it. If a clock is given, an overdue load is not joined, so that the caller can
    /// supersede it.
    #[inline(never)]
    pub(crate) fn join(
        &mut self,
        hash: u64,
        key: &impl Equivalent<K>,
        clock: Option<&Clock>,
        followers: &mut WaitQueue<V>,
    ) -> Option<Joined<V>> {
        let load = self.find(hash, |load| load.holds_its_key() && load.is_for(hash, key))?;
        if load.loader.is_running_here() {
            return Some(Joined::Itself);
        }
        if clock.is_some_and(|clock| load.may_be_superseded(clock)) {
            return None;
        }
        let shares = load.key().is_some() && load.validity == Validity::Valid;
        let queue = if shares { &mut load.waiters.sharing } else { &mut load.waiters.late };
        let waiter = queue.join();
        queue.append(followers);
        Some(Joined::Waiting(waiter))
    }

    /// Marks any load that holds the key as superseded, to make way for a new load. The caller has
    /// found that load to be overdue. Its waiters are added to `followers`.
    #[inline(never)]
    pub(super) fn supersede(
        &mut self,
        hash: u64,
        key: &impl Equivalent<K>,
        followers: &mut WaitQueue<V>,
    ) {
        while let Some(load) =
            self.find(hash, |load| load.holds_its_key() && load.is_for(hash, key))
        {
            load.validity = Validity::Superseded;
            followers.append(&mut load.waiters.take_all());
        }
    }

    /// Makes sure that no job that has been queued to refresh the key will start.
    #[inline(never)]
    pub(crate) fn cancel_jobs(&mut self, hash: u64, key: &impl Equivalent<K>) {
        while let Some(job) = self.find(hash, |load| load.is_queued() && load.is_for(hash, key)) {
            job.validity = Validity::Superseded;
        }
    }

    /// Adds the record of a new load, whose key no other load may hold unless this is a queued
    /// refresh. `batch` names the loader if the load is part of a bulk load. The `followers` become
    /// the load's first waiters.
    #[inline]
    pub(super) fn start(
        &mut self,
        hash: u64,
        key: LoadKey<K>,
        purpose: Purpose,
        overdue_at: u64,
        batch: Option<LoaderId>,
        followers: &mut WaitQueue<V>,
    ) -> Ticket {
        (self.started, self.len) = (self.started + 1, self.len + 1);
        let (number, validity) = (self.started, Validity::Valid);
        let loader = batch.unwrap_or(LoaderId { table: std::ptr::from_ref(self).addr(), number });
        let waiters = Waiters { sharing: std::mem::take(followers), late: WaitQueue::default() };
        let load =
            PendingLoad { hash, number, loader, key, purpose, validity, overdue_at, waiters };
        match &mut self.first {
            Some(_) => self.start_another(load),
            first => _ = first.get_or_insert(load),
        }
        Ticket { hash, number, loader }
    }

    #[inline(never)]
    fn start_another(&mut self, load: PendingLoad<K, V>) {
        self.others.insert_unique(load.hash, load, |load| load.hash);
    }

    /// Moves every record out, for another shard to take in.
    pub(super) fn move_out(&mut self, moving: &mut Vec<PendingLoad<K, V>>) {
        self.len = 0;
        moving.extend(self.first.take().into_iter().chain(std::mem::take(&mut self.others)));
    }

    pub(super) fn move_in(&mut self, load: PendingLoad<K, V>) {
        // A later load of the same key must not get this load's number.
        (self.started, self.len) = (self.started.max(load.number), self.len + 1);
        self.start_another(load);
    }

    /// Removes a load's record. The caller must drop the record under no lock, since that drops a
    /// key and wakes waiters.
    #[inline]
    pub(crate) fn end(&mut self, ticket: Ticket) -> PendingLoad<K, V> {
        self.len -= 1;
        match self.first.take_if(|load| load.has(ticket)) {
            Some(load) => load,
            None => self.end_another(ticket),
        }
    }

    #[inline(never)]
    fn end_another(&mut self, ticket: Ticket) -> PendingLoad<K, V> {
        let found = self.others.find_entry(ticket.hash, |load| load.has(ticket));
        let (load, _) = found.ok().expect("the load is pending").remove();
        if self.others.capacity() > 4 * self.others.len() + 16 {
            self.others.shrink_to(2 * self.others.len(), |load| load.hash);
        }
        load
    }

    /// Makes a key's pending loads stale, because the key was removed or written. A write passes
    /// `woken`, which is given the loads' waiters so that they can be woken to find the new value.
    /// After a removal they go on waiting.
    #[inline(never)]
    pub(super) fn outdate<Q: Equivalent<K> + ?Sized>(
        &mut self,
        hash: u64,
        key: &Q,
        mut woken: Option<&mut dyn FnMut(WaitQueue<V>)>,
    ) {
        let wakes = woken.is_some();
        let is_affected = |load: &PendingLoad<K, V>| {
            (load.validity == Validity::Valid || wakes && load.waiters.exist())
                && load.is_for(hash, key)
        };
        while let Some(load) = self.find(hash, is_affected) {
            load.outdate();
            if let Some(woken) = woken.as_mut().filter(|_| load.waiters.exist()) {
                woken(load.waiters.take_all());
            }
        }
    }
}
