//! A shard's lock: a mutex that can also admit readers who write to nothing shared.
//!
//! A read-write lock makes every reader write to one word, and that cache line then travels
//! between cores on each hit. Here the holder of a lock that is only being read can *open* it. A reader
//! of an open lock announces itself in a *stripe*, which in practice only its own thread uses. A
//! writer takes the mutex, closes the lock, and waits for the stripes that name it.
//!
//! The reader writes its stripe and then reads `open`. The writer writes `open` and then reads
//! the stripes. All four are sequentially consistent, so at least one sees the other.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crossbeam_utils::{Backoff, CachePadded};

use super::latch::Latch;
use super::primitives::{
    AtomicBool, AtomicUsize, UnsafeCell, order_store_before_load, pause, per_thread,
};
use super::{Acquire, Finally, Relaxed, Release, SeqCst};

const FREE: usize = 0;

per_thread! {
    /// The stripe that this thread tries. It moves on when it meets another thread there.
    static STRIPE: Cell<usize> = Cell::new(0);
}

/// This thread's stripe, among a power of two of them. If there are none, any number.
#[inline]
pub(crate) fn own_stripe(stripes: usize) -> usize {
    STRIPE.with(Cell::get) & stripes.wrapping_sub(1)
}

#[inline]
pub(crate) fn leave_stripe() {
    STRIPE.with(|mine| mine.set(mine.get().wrapping_add(1)));
}

pub(crate) struct Stripe<R> {
    /// The address of the lock being read, or `FREE`.
    reading: AtomicUsize,
    pub(super) counters: R,
}

/// Makes at least this many stripes.
pub(super) fn new_stripes<R: Default>(count: usize) -> Stripes<R> {
    let stripe =
        |_| CachePadded::new(Stripe { reading: AtomicUsize::new(FREE), counters: R::default() });
    (0..count.next_power_of_two()).map(stripe).collect()
}

/// What every holder of a mutex writes, from the start of a cache line.
#[repr(C)]
pub(super) struct Head<C> {
    mutex: Latch,
    pub(super) counters: C,
}

/// A power of two of them.
pub(crate) type Stripes<R> = Arc<[CachePadded<Stripe<R>>]>;

/// What a lock guards.
pub(crate) trait Guarded {
    /// What anyone may read of it, without the lock.
    type Label: Send + Sync;

    fn label(&self) -> Self::Label;
}

/// One of a cache's [`Locks`](super::Locks).
#[repr(C, align(64))]
pub(crate) struct Lock<T: Guarded, C, R> {
    /// Changes only under the mutex.
    open: AtomicBool,
    pub(super) head: Arc<CachePadded<Head<C>>>,
    /// Written once, under the mutex, before the lock is first opened. So a cache that is hardly read needs none.
    stripes: std::cell::UnsafeCell<Option<Stripes<R>>>,
    label: T::Label,
    guarded: UnsafeCell<T>,
}

// SAFETY: as for a read-write lock. Threads share `&T`, and one at a time gets `&mut T`.
unsafe impl<T: Guarded + Send + Sync, C: Send + Sync, R: Send + Sync> Sync for Lock<T, C, R> {}

impl<T: Guarded, C, R> Lock<T, C, R> {
    pub(super) fn new(guarded: T) -> Self
    where
        C: Default,
    {
        Self {
            open: AtomicBool::new(false),
            head: Arc::new(Head { mutex: Latch::new(), counters: C::default() }.into()),
            stripes: None.into(),
            label: guarded.label(),
            guarded: UnsafeCell::new(guarded),
        }
    }

    /// The counters that the lock's holder writes, and anyone may read.
    #[inline]
    pub(crate) fn counters(&self) -> &C {
        &self.head.counters
    }

    #[inline]
    pub(crate) fn label(&self) -> &T::Label {
        &self.label
    }

    /// Enters without the mutex, if the lock is open.
    #[inline(always)]
    pub(crate) fn try_read(&self) -> Option<StripeGuard<'_, T, C, R>> {
        if !self.open.load(Acquire) {
            return None;
        }
        // SAFETY: the lock has been opened, and the load above acquired that.
        let stripes = unsafe { self.stripes() };
        // SAFETY: there is at least one stripe, and the mask keeps the index below their number.
        let stripe = unsafe { &**stripes.get_unchecked(own_stripe(stripes.len())) };
        if stripe.reading.compare_exchange(FREE, self.address(), SeqCst, Relaxed).is_err() {
            leave_stripe();
            return None;
        }
        let guard = StripeGuard { lock: self, stripe };
        order_store_before_load();
        self.open.load(SeqCst).then_some(guard)
    }

    /// Waits until the threads that are asleep on the mutex now have had it.
    pub(crate) fn let_waiters_in(&self) {
        self.head.mutex.let_waiters_in();
    }

    /// Takes the mutex.
    #[inline]
    pub(crate) fn read(&self) -> ReadGuard<'_, T, C, R> {
        let head = &**self.head;
        head.mutex.lock();
        ReadGuard { head, lock: self }
    }

    /// Takes the mutex, and waits for the readers if there can be any.
    #[inline(always)]
    pub(crate) fn write(&self) -> WriteGuard<'_, T, C, R> {
        let guard = WriteGuard(self.read());
        self.exclude_readers();
        guard
    }

    /// # Safety
    ///
    /// The caller must be ordered after a call that opened the lock. The stripes are then set, and never written again.
    #[inline(always)]
    unsafe fn stripes(&self) -> &Stripes<R> {
        // SAFETY: as the caller promises.
        unsafe { (*self.stripes.get()).as_ref().unwrap_unchecked() }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    fn exclude_readers(&self) {
        if self.open.load(Relaxed) {
            self.close();
        }
    }

    #[cold]
    fn close(&self) {
        self.open.store(false, SeqCst);
        order_store_before_load();
        // SAFETY: the lock was open, and the mutex orders this call after the one that opened it.
        for stripe in unsafe { self.stripes() }.iter() {
            let backoff = Backoff::new();
            while stripe.reading.load(SeqCst) == self.address() {
                pause(&backoff);
            }
        }
    }
}

/// Holds a stripe, and so is the only writer of its counters.
pub(crate) struct StripeGuard<'a, T: Guarded, C, R> {
    lock: &'a Lock<T, C, R>,
    stripe: &'a Stripe<R>,
}

impl<'a, T: Guarded, C, R> StripeGuard<'a, T, C, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a R {
        &self.stripe.counters
    }
}

impl<T: Guarded, C, R> Deref for StripeGuard<'_, T, C, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the lock was open after the stripe named it, so a writer waits for this guard.
        // Whoever opened it had finished writing, and the load of `open` acquired that.
        self.lock.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

impl<T: Guarded, C, R> Drop for StripeGuard<'_, T, C, R> {
    #[inline]
    fn drop(&mut self) {
        self.stripe.reading.store(FREE, Release);
    }
}

/// Holds the mutex. It can read at once, beside the readers of an open lock.
pub(crate) struct ReadGuard<'a, T: Guarded, C, R> {
    head: &'a Head<C>,
    lock: &'a Lock<T, C, R>,
}

impl<T: Guarded, C, R> Drop for ReadGuard<'_, T, C, R> {
    #[inline]
    fn drop(&mut self) {
        self.head.mutex.unlock();
    }
}

impl<T: Guarded, C, R> Deref for ReadGuard<'_, T, C, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: only the holder of the mutex writes, and not while this borrow lives.
        self.lock.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

/// Holds the mutex of a lock that is closed, and whose readers have left.
pub(crate) struct WriteGuard<'a, T: Guarded, C, R>(ReadGuard<'a, T, C, R>);

impl<'a, T: Guarded, C, R> WriteGuard<'a, T, C, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a C {
        &self.0.head.counters
    }

    /// Lets go of the lock, and lets readers in without the mutex until the next writer comes.
    #[inline]
    pub(crate) fn open(self, stripes: &Stripes<R>) {
        let own = self.0.lock.stripes.get();
        // SAFETY: only the holder of the mutex writes, and only while no stripes are set. The lock has then never been
        // open, so no reader looks at them.
        unsafe {
            if (*own).is_none() {
                *own = Some(Arc::clone(stripes));
            }
        }
        self.0.lock.open.store(true, Release);
    }

    /// Lets go of this lock, and then takes another.
    pub(crate) fn move_to(&mut self, lock: &'a Lock<T, C, R>) {
        self.0.head.mutex.unlock();
        lock.head.mutex.lock();
        (self.0.head, self.0.lock) = (&lock.head, lock);
        lock.exclude_readers();
    }

    /// Lets go of the lock while `work` runs, and takes it again even after a panic.
    pub(crate) fn unlocked<O>(&mut self, work: impl FnOnce() -> O) -> O {
        self.0.head.mutex.unlock();
        let _again = Finally(self, |Self(guard)| {
            guard.head.mutex.lock();
            guard.lock.exclude_readers();
        });
        work()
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
        // SAFETY: the mutex excludes other guards, and opening the lock ends this one.
        self.0.lock.guarded.get_mut().with(|guarded| unsafe { &mut *guarded })
    }
}
