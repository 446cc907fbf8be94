//! A shard's keys that are being loaded or updated: one *flight* for each.
//!
//! A write to a key makes its flight *stale*: the result goes to the leader alone. The flight
//! stays until its leader ends it, so that the key never has two loaders.

use std::borrow::Borrow;
use std::sync::Arc;

use hashbrown::HashTable;

use super::outbox::Outbox;
use super::signal::Signal;
use crate::shard::SHARD_BITS;
use crate::sync::{AtomicBool, AtomicUsize, Relaxed, per_thread};

const NO_THREAD: usize = 0;

fn this_thread() -> usize {
    per_thread! {
        static MARK: u8 = 0;
    }
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

/// What a flight and its leader share.
pub(super) struct Claim<K> {
    pub(super) key: K,
    /// The thread that is running the leader's code. A thread only looks for itself here.
    thread: AtomicUsize,
    /// Whether the leader's code wrote to the key. Only that code's thread sets it.
    wrote_itself: AtomicBool,
}

impl<K> Claim<K> {
    fn is_running_here(&self) -> bool {
        self.thread.load(Relaxed) == this_thread()
    }

    pub(super) fn wrote_itself(&self) -> bool {
        self.wrote_itself.load(Relaxed)
    }

    /// Runs the leader's code.
    pub(super) fn run<R>(&self, code: impl FnOnce() -> R) -> R {
        struct Running<'a>(&'a AtomicUsize);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.store(NO_THREAD, Relaxed);
            }
        }
        self.thread.store(this_thread(), Relaxed);
        let _running = Running(&self.thread);
        code()
    }
}

/// The duty to wake a flight's waiters. Dropped, it tells them to look again.
pub(super) struct Wakeup<V>(Option<Arc<Signal<V>>>);

impl<V> Wakeup<V> {
    pub(super) fn send(mut self, value: V) {
        self.0.take().inspect(|signal| signal.send(Some(Arc::new(value))));
    }
}

impl<V> Drop for Wakeup<V> {
    fn drop(&mut self) {
        self.0.take().inspect(|signal| signal.send(None));
    }
}

struct Flight<K, V> {
    hash: u64,
    claim: Arc<Claim<K>>,
    stale: bool,
    /// Made by the first waiter.
    signal: Option<Arc<Signal<V>>>,
}

impl<K, V> Flight<K, V> {
    fn wakeup(&mut self) -> Option<Wakeup<V>> {
        self.signal.take().map(|signal| Wakeup(Some(signal)))
    }

    fn spoil(&mut self, outbox: &mut Outbox<K, V>) {
        self.stale = true;
        if self.claim.is_running_here() {
            self.claim.wrote_itself.store(true, Relaxed);
        }
        self.wakeup().into_iter().for_each(|wakeup| outbox.wake(wakeup));
    }
}

/// The answer to a caller that finds a flight for its key.
pub(super) enum Joined<V> {
    Wait(Arc<Signal<V>>),
    /// The caller is the flight's own loader.
    Itself,
}

pub(super) struct Flights<K, V>(HashTable<Flight<K, V>>);

/// The table wants entropy in the low bits, which a shard's keys share.
fn spread(hash: u64) -> u64 {
    hash.rotate_right(SHARD_BITS)
}

impl<K, V> Flights<K, V> {
    pub(super) fn new() -> Self {
        Self(HashTable::new())
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    fn find<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> Option<&mut Flight<K, V>>
    where
        K: Borrow<Q>,
    {
        self.0.find_mut(spread(hash), |flight| {
            flight.hash == hash && flight.claim.key.borrow() == key
        })
    }

    pub(super) fn join(&mut self, hash: u64, key: &K) -> Option<Joined<V>>
    where
        K: Eq,
    {
        let flight = self.find(hash, key)?;
        if flight.claim.is_running_here() {
            return Some(Joined::Itself);
        }
        Some(Joined::Wait(Arc::clone(flight.signal.get_or_insert_with(|| Arc::new(Signal::new())))))
    }

    /// Starts a flight for a key that has none.
    pub(super) fn start(&mut self, hash: u64, key: K) -> Arc<Claim<K>> {
        let (thread, wrote_itself) = (AtomicUsize::new(NO_THREAD), AtomicBool::new(false));
        let claim = Arc::new(Claim { key, thread, wrote_itself });
        let flight = Flight { hash, claim: Arc::clone(&claim), stale: false, signal: None };
        self.0.insert_unique(spread(hash), flight, |flight| spread(flight.hash));
        claim
    }

    pub(super) fn is_stale(&self, hash: u64, claim: &Arc<Claim<K>>) -> bool {
        let flight = self.0.find(spread(hash), |flight| Arc::ptr_eq(&flight.claim, claim));
        flight.is_none_or(|flight| flight.stale)
    }

    /// Ends a flight, and gives its leader the key back.
    pub(super) fn end(&mut self, hash: u64, claim: Arc<Claim<K>>) -> (K, Option<Wakeup<V>>) {
        let flight = self.0.find_entry(spread(hash), |flight| Arc::ptr_eq(&flight.claim, &claim));
        let wakeup = flight.ok().and_then(|flight| flight.remove().0.wakeup());
        if self.0.capacity() > 4 * self.0.len() + 64 {
            self.0.shrink_to(2 * self.0.len(), |flight| spread(flight.hash));
        }
        (Arc::into_inner(claim).expect("only the flight shares a claim").key, wakeup)
    }

    /// Notes a write to a key.
    #[inline]
    pub(super) fn spoil<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q, outbox: &mut Outbox<K, V>)
    where
        K: Borrow<Q>,
    {
        if !self.0.is_empty()
            && let Some(flight) = self.find(hash, key)
        {
            flight.spoil(outbox);
        }
    }

    pub(super) fn spoil_all(&mut self, outbox: &mut Outbox<K, V>) {
        self.0.iter_mut().for_each(|flight| flight.spoil(outbox));
    }
}
