//! A shard's lock: a mutex that can also admit readers who write to nothing shared.
//!
//! A read-write lock makes every reader write to one word, and that cache line then travels
//! between cores on each hit. Here a lock that has only been read for a while *opens*. A reader
//! of an open lock announces itself in a *stripe*, which in practice only its own thread uses. A
//! writer takes the mutex, closes the lock, and waits for the stripes that name it.
//!
//! The reader writes its stripe and then reads `open`. The writer writes `open` and then reads
//! the stripes. All four are sequentially consistent, so at least one sees the other.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;

use crossbeam_utils::{Backoff, CachePadded};

use super::primitives::{
    AtomicBool, AtomicUsize, Mutex, MutexGuard, UnsafeCell, order_store_before_load, pause,
    per_thread,
};
use super::{Finally, Relaxed, Release, SeqCst};

/// Reads in a row, per stripe, that open a lock. Closing costs a cache miss per stripe.
const READS_PER_STRIPE: u16 = if cfg!(checache_loom) { 0 } else { 8 };
const FREE: usize = 0;

per_thread! {
    /// The stripe that this thread tries. It moves on when it meets another thread there.
    static STRIPE: Cell<usize> = Cell::new(0);
}

/// This thread's stripe, among a power of two of them.
#[inline]
pub(crate) fn own_stripe(stripes: usize) -> usize {
    STRIPE.with(Cell::get) & (stripes - 1)
}

#[cold]
pub(crate) fn leave_stripe() {
    STRIPE.with(|mine| mine.set(mine.get().wrapping_add(1)));
}

struct Stripe<R> {
    /// The address of the lock being read, or `FREE`.
    reading: AtomicUsize,
    counters: R,
}

/// What every holder of a mutex writes, from the start of a cache line.
#[repr(C)]
struct Head<C, R> {
    mutex: Mutex<()>,
    /// The reads that will open it, and how many that is after a write. Only the holder uses them, so
    /// loom need not see them.
    reads_left: AtomicU16,
    reads: u16,
    counters: C,
    stripes: Stripes<R>,
}

/// A power of two of them.
type Stripes<R> = Arc<[CachePadded<Stripe<R>>]>;

/// The part of a row of [`Locks`] that anyone may read: counters `C` for each lock, and `R` for each
/// stripe. Each has one writer at a time, and shares a cache line with what that writer has locked.
pub(crate) struct Counters<C, R> {
    heads: Arc<[CachePadded<Head<C, R>>]>,
    stripes: Stripes<R>,
}

impl<C, R> Counters<C, R> {
    #[inline]
    pub(crate) fn of_lock(&self, at: usize) -> &C {
        &self.heads[at].counters
    }

    pub(crate) fn of_locks(&self) -> impl ExactSizeIterator<Item = &C> {
        self.heads.iter().map(|head| &head.counters)
    }

    pub(crate) fn of_stripes(&self) -> impl Iterator<Item = &R> {
        self.stripes.iter().map(|stripe| &stripe.counters)
    }
}

/// What a lock guards.
pub(crate) trait Guarded {
    /// What anyone may read of it, without the lock.
    type Label: Send + Sync;

    fn label(&self) -> Self::Label;
}

#[repr(C, align(64))]
struct Body<T: Guarded> {
    /// Changes only under the mutex.
    open: AtomicBool,
    label: T::Label,
    guarded: UnsafeCell<T>,
}

/// A row of locks that share their stripes. Each guards a `T`.
pub(crate) struct Locks<T: Guarded, C, R> {
    bodies: Box<[Body<T>]>,
    counters: Counters<C, R>,
}

// SAFETY: as for a read-write lock. Threads share `&T`, and one at a time gets `&mut T`.
unsafe impl<T: Guarded + Send + Sync, C: Send + Sync, R: Send + Sync> Sync for Locks<T, C, R> {}

impl<T: Guarded, C: Default, R: Default> Locks<T, C, R> {
    pub(crate) fn new(contents: impl Iterator<Item = T>, stripes: usize) -> Self {
        let body = |it: T| Body {
            open: AtomicBool::new(false),
            label: it.label(),
            guarded: UnsafeCell::new(it),
        };
        let bodies: Box<[_]> = contents.map(body).collect();
        assert!(!bodies.is_empty());
        let stripe = |_| {
            CachePadded::new(Stripe { reading: AtomicUsize::new(FREE), counters: R::default() })
        };
        let stripes: Stripes<R> = (0..stripes.next_power_of_two()).map(stripe).collect();
        let reads = READS_PER_STRIPE * stripes.len() as u16;
        let head = |_| {
            let (mutex, counters, stripes) = (Mutex::new(()), C::default(), Arc::clone(&stripes));
            CachePadded::new(Head { mutex, reads_left: reads.into(), reads, counters, stripes })
        };
        let heads = (0..bodies.len()).map(head).collect();
        Self { bodies, counters: Counters { heads, stripes } }
    }
}

impl<T: Guarded, C, R> Locks<T, C, R> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.bodies.len()
    }

    /// A view that does not depend on `T`, and may outlive the locks.
    pub(crate) fn counters(&self) -> Counters<C, R> {
        let Counters { heads, stripes } = &self.counters;
        Counters { heads: Arc::clone(heads), stripes: Arc::clone(stripes) }
    }

    /// The lock that a fraction of 2^32 falls on.
    #[inline]
    pub(crate) fn at(&self, fraction: u32) -> Lock<'_, T, C, R> {
        let at = ((u64::from(fraction) * self.bodies.len() as u64) >> u32::BITS) as usize;
        // SAFETY: the fraction is below 1, and there is at least one lock.
        Lock { body: unsafe { self.bodies.get_unchecked(at) }, at, all: &self.counters }
    }

    pub(crate) fn get(&self, at: usize) -> Lock<'_, T, C, R> {
        Lock { body: &self.bodies[at], at, all: &self.counters }
    }
}

/// One of a row of [`Locks`].
pub(crate) struct Lock<'a, T: Guarded, C, R> {
    body: &'a Body<T>,
    at: usize,
    all: &'a Counters<C, R>,
}

impl<'a, T: Guarded, C, R> Lock<'a, T, C, R> {
    #[inline]
    pub(crate) fn index(&self) -> usize {
        self.at
    }

    #[inline]
    pub(crate) fn label(&self) -> &T::Label {
        &self.body.label
    }

    /// Enters without the mutex, if the lock is open.
    #[inline(always)]
    pub(crate) fn try_read(&self) -> Option<StripeGuard<'a, T, R>> {
        let (body, stripes) = (self.body, &self.all.stripes);
        if !body.open.load(Relaxed) {
            return None;
        }
        // SAFETY: there is at least one stripe, and the mask keeps the index below their number.
        let stripe = unsafe { &**stripes.get_unchecked(own_stripe(stripes.len())) };
        if stripe.reading.compare_exchange(FREE, body.address(), SeqCst, Relaxed).is_err() {
            leave_stripe();
            return None;
        }
        let guard = StripeGuard { body, stripe };
        order_store_before_load();
        body.open.load(SeqCst).then_some(guard)
    }

    /// Takes the mutex.
    #[inline(always)]
    pub(crate) fn read(&self) -> ReadGuard<'a, T, C, R> {
        // SAFETY: there are as many heads as bodies.
        let head = unsafe { &**self.all.heads.get_unchecked(self.at) };
        ReadGuard { held: head.mutex.lock(), head, body: self.body }
    }
}

impl<T: Guarded> Body<T> {
    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[cold]
    fn close<R>(&self, stripes: &Stripes<R>) {
        self.open.store(false, SeqCst);
        order_store_before_load();
        for stripe in stripes.iter() {
            let backoff = Backoff::new();
            while stripe.reading.load(SeqCst) == self.address() {
                pause(&backoff);
            }
        }
    }
}

/// Holds a stripe, and so is the only writer of its counters.
pub(crate) struct StripeGuard<'a, T: Guarded, R> {
    body: &'a Body<T>,
    stripe: &'a Stripe<R>,
}

impl<'a, T: Guarded, R> StripeGuard<'a, T, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a R {
        &self.stripe.counters
    }
}

impl<T: Guarded, R> Deref for StripeGuard<'_, T, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the lock was open after the stripe named it, so a writer waits for this guard.
        // Whoever opened it had finished writing, and the load of `open` acquired that.
        self.body.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

impl<T: Guarded, R> Drop for StripeGuard<'_, T, R> {
    #[inline]
    fn drop(&mut self) {
        self.stripe.reading.store(FREE, Release);
    }
}

/// Holds the mutex. It can read at once, beside the readers of an open lock.
pub(crate) struct ReadGuard<'a, T: Guarded, C, R> {
    held: MutexGuard<'a, ()>,
    head: &'a Head<C, R>,
    body: &'a Body<T>,
}

impl<'a, T: Guarded, C, R> ReadGuard<'a, T, C, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a C {
        &self.head.counters
    }

    /// Waits for the readers, if there can be any.
    #[inline]
    pub(crate) fn upgrade(self) -> WriteGuard<'a, T, C, R> {
        self.exclude_readers();
        WriteGuard(self)
    }

    #[inline]
    fn exclude_readers(&self) {
        self.head.reads_left.store(self.head.reads, Relaxed);
        if self.body.open.load(Relaxed) {
            self.body.close(&self.head.stripes);
        }
    }

    /// Ends a use that an open lock could have served.
    #[inline]
    pub(crate) fn count_read(self) {
        let left = self.head.reads_left.load(Relaxed);
        self.head.reads_left.store(left.wrapping_sub(1), Relaxed);
        if left == 0 {
            self.body.open.store(true, Release);
        }
    }
}

impl<T: Guarded, C, R> Deref for ReadGuard<'_, T, C, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: only the holder of the mutex writes, and not while this borrow lives.
        self.body.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

/// Holds the mutex of a lock that is closed, and whose readers have left.
pub(crate) struct WriteGuard<'a, T: Guarded, C, R>(ReadGuard<'a, T, C, R>);

impl<'a, T: Guarded, C, R> WriteGuard<'a, T, C, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a C {
        self.0.counters()
    }

    /// Lets go of the lock while `work` runs, and takes it again even after a panic.
    pub(crate) fn unlocked<O>(&mut self, work: impl FnOnce() -> O) -> O {
        let this = Finally(self, |this: &mut &mut Self| this.0.exclude_readers());
        MutexGuard::unlocked(&mut this.0.0.held, work)
    }
}

impl<T: Guarded, C, R> Deref for WriteGuard<'_, T, C, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Guarded, C, R> DerefMut for WriteGuard<'_, T, C, R> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the mutex excludes other guards, and only a `ReadGuard` can open the lock.
        self.0.body.guarded.get_mut().with(|guarded| unsafe { &mut *guarded })
    }
}
