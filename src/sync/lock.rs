//! A shard's lock: a mutex that can also admit readers who write to nothing shared.
//!
//! A read-write lock makes every reader write to one word, and that cache line then travels between
//! cores on each hit. Here the holder of a lock that is only being read can *open* it. A reader of
//! an open lock does not take the mutex. It writes the lock's address into a *stripe*: a padded
//! word that in practice only its own thread uses. All locks of a cache share one set of stripes. A
//! writer takes the mutex, closes the lock, and waits until no stripe holds the lock's address.
//!
//! ```text
//! guard         holds the mutex   access   readers in stripes
//! StripeGuard   no                &T       may be present
//! ReadGuard     yes               &T       may be present
//! WriteGuard    yes               &mut T   have left
//! ```
//!
//! The reader writes its stripe and then reads `open`. The writer writes `open` and then reads the
//! stripes. All four accesses are sequentially consistent, so at least one of the two threads sees
//! the other: the reader backs out, or the writer waits for it.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crossbeam_utils::{Backoff, CachePadded};
use parking_lot::lock_api::{RawMutex as _, RawMutexFair as _};

use super::primitives::{
    AtomicBool, AtomicUsize, RawMutex, UnsafeCell, order_store_before_load, pause, per_thread,
};
use super::{Acquire, Finally, Relaxed, Release, SeqCst};

/// The value of [`Stripe::reading`] while no reader holds the stripe. No lock has this address.
const FREE: usize = 0;

per_thread! {
    /// The number of the stripe that this thread tries, before masking. The thread moves on to the
    /// next stripe when it finds this one taken.
    static STRIPE: Cell<usize> = Cell::new(0);
}

/// The index of this thread's stripe. `stripes` is their number, a power of two. If that number is
/// 0, the result is arbitrary.
#[inline]
pub(crate) fn own_stripe(stripes: usize) -> usize {
    STRIPE.with(Cell::get) & stripes.wrapping_sub(1)
}

/// Moves this thread on to the next stripe, after it has found its own in use.
#[inline]
pub(crate) fn leave_stripe() {
    STRIPE.with(|mine| mine.set(mine.get().wrapping_add(1)));
}

/// Where one reader at a time announces which open lock it is reading.
pub(crate) struct Stripe<R> {
    /// The address of the lock being read, or `FREE`.
    reading: AtomicUsize,
    /// Counters that only the stripe's holder writes.
    pub(super) counters: R,
}

/// Makes `count` stripes, rounded up to a power of two. There is always at least one.
pub(super) fn new_stripes<R: Default>(count: usize) -> Stripes<R> {
    let stripe =
        |_| CachePadded::new(Stripe { reading: AtomicUsize::new(FREE), counters: R::default() });
    (0..count.next_power_of_two()).map(stripe).collect()
}

/// The part of a lock that each holder of the mutex writes. The mutex comes first, so that it
/// shares a cache line with the first counters.
#[repr(C)]
pub(super) struct Head<C> {
    mutex: RawMutex,
    pub(super) counters: C,
}

/// The stripes that the locks of one cache share. Their number is a power of two.
pub(crate) type Stripes<R> = Arc<[CachePadded<Stripe<R>>]>;

/// What a lock guards.
pub(crate) trait Guarded {
    /// The part of the guarded value that any thread may read without the lock. The lock gets its
    /// label once, when it is made. A shard's label has the hints for prefetching a bucket before
    /// the lock is taken.
    type Label: Send + Sync;

    fn label(&self) -> Self::Label;
}

/// One of a cache's [`Locks`](super::Locks). It guards a `T`. The holder of its mutex writes the
/// counters `C`, and the holder of a stripe writes the counters `R`.
#[repr(C, align(64))]
pub(crate) struct Lock<T: Guarded, C, R> {
    /// Whether readers may enter through a stripe. It changes only under the mutex.
    open: AtomicBool,
    pub(super) head: Arc<CachePadded<Head<C>>>,
    /// The cache's stripes. This field is written once, under the mutex, just before the lock is
    /// first opened. So a cache that is hardly read need not allocate any stripes.
    stripes: std::cell::UnsafeCell<Option<Stripes<R>>>,
    label: T::Label,
    guarded: UnsafeCell<T>,
}

// SAFETY: as in a read-write lock, threads either share `&T`, which needs `T: Sync`, or one of them
// has `&mut T`, which needs `T: Send`. The `stripes` cell is written only under the mutex, before
// any reader can look at it. The counters and the label are `Send + Sync`.
unsafe impl<T: Guarded + Send + Sync, C: Send + Sync, R: Send + Sync> Sync for Lock<T, C, R> {}

impl<T: Guarded, C, R> Lock<T, C, R> {
    pub(super) fn new(guarded: T) -> Self
    where
        C: Default,
    {
        Self {
            open: AtomicBool::new(false),
            head: Arc::new(Head { mutex: RawMutex::INIT, counters: C::default() }.into()),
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

    /// Enters as a reader, without the mutex. Returns `None` if the lock is closed, or if this
    /// thread's stripe is taken.
    #[inline(always)]
    pub(crate) fn try_read(&self) -> Option<StripeGuard<'_, T, C, R>> {
        if !self.open.load(Acquire) {
            return None;
        }
        // SAFETY: the `Acquire` load above saw the lock open, so this thread is ordered after the
        // `Release` store of a call that opened it.
        let stripes = unsafe { self.stripes() };
        // SAFETY: `new_stripes` makes a power of two of stripes, at least one, and `own_stripe`
        // masks the index to below their number.
        let stripe = unsafe { &**stripes.get_unchecked(own_stripe(stripes.len())) };
        if stripe.reading.compare_exchange(FREE, self.address(), SeqCst, Relaxed).is_err() {
            leave_stripe();
            return None;
        }
        let guard = StripeGuard { lock: self, stripe };
        order_store_before_load();
        self.open.load(SeqCst).then_some(guard)
    }

    /// Takes the mutex, for reading only. An open lock stays open.
    #[inline]
    pub(crate) fn read(&self) -> ReadGuard<'_, T, C, R> {
        let head = &**self.head;
        head.mutex.lock();
        ReadGuard { head, lock: self }
    }

    /// Takes the mutex. If the lock is open, closes it and waits for its readers to leave.
    #[inline(always)]
    pub(crate) fn write(&self) -> WriteGuard<'_, T, C, R> {
        let guard = WriteGuard(self.read());
        self.exclude_readers();
        guard
    }

    /// The stripes of a lock that has been opened.
    ///
    /// # Safety
    ///
    /// The caller must be ordered after a call that opened the lock. The stripes are then set, and
    /// never written again.
    #[inline(always)]
    unsafe fn stripes(&self) -> &Stripes<R> {
        // SAFETY: the caller promises that the lock has been opened, so the cell holds `Some` and
        // no thread writes to it.
        unsafe { (*self.stripes.get()).as_ref().unwrap_unchecked() }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Closes the lock if it is open. The caller holds the mutex, so `open` cannot change
    /// meanwhile.
    #[inline]
    fn exclude_readers(&self) {
        if self.open.load(Relaxed) {
            self.close();
        }
    }

    /// Closes an open lock, and waits until its readers have left. The caller holds the mutex.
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

/// Read access to an open lock, without the mutex. The guard holds a stripe, and so its thread is
/// the only writer of that stripe's counters.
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
        // SAFETY: the lock was still open after the stripe got its address, so any writer waits
        // until this guard is dropped. The thread that opened the lock had finished writing, and
        // the load of `open` in `try_read` acquired those writes.
        self.lock.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

impl<T: Guarded, C, R> Drop for StripeGuard<'_, T, C, R> {
    #[inline]
    fn drop(&mut self) {
        self.stripe.reading.store(FREE, Release);
    }
}

/// Read access under the mutex. It need not wait for the readers of an open lock to leave.
pub(crate) struct ReadGuard<'a, T: Guarded, C, R> {
    head: &'a Head<C>,
    lock: &'a Lock<T, C, R>,
}

impl<T: Guarded, C, R> Drop for ReadGuard<'_, T, C, R> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the guard holds the mutex until here.
        unsafe { self.head.mutex.unlock() };
    }
}

impl<T: Guarded, C, R> Deref for ReadGuard<'_, T, C, R> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: only the holder of the mutex can write, and this guard holds the mutex. A
        // `WriteGuard` around this guard cannot hand out `&mut T` while this borrow lives.
        self.lock.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}

/// Exclusive access: the guard holds the mutex, the lock is closed, and its readers have left.
pub(crate) struct WriteGuard<'a, T: Guarded, C, R>(ReadGuard<'a, T, C, R>);

impl<'a, T: Guarded, C, R> WriteGuard<'a, T, C, R> {
    #[inline]
    pub(crate) fn counters(&self) -> &'a C {
        &self.0.head.counters
    }

    /// Unlocks the mutex, and lets readers in without it until the next writer comes.
    #[inline]
    pub(crate) fn open(self, stripes: &Stripes<R>) {
        let own = self.0.lock.stripes.get();
        // SAFETY: only the holder of the mutex writes to the cell, and this guard holds the mutex.
        // It writes only while the cell is `None`. The lock has then never been open, so no reader
        // looks at the cell. Once the cell is `Some`, all threads only read it.
        unsafe {
            if (*own).is_none() {
                *own = Some(Arc::clone(stripes));
            }
        }
        self.0.lock.open.store(true, Release);
    }

    /// Unlocks, and gives the mutex straight to the thread that has slept on it longest, if any.
    pub(crate) fn unlock_fairly(self) {
        let guard = ManuallyDrop::new(self);
        // SAFETY: the guard holds the mutex, and is never dropped, so it unlocks no second time.
        unsafe { guard.0.head.mutex.unlock_fair() };
    }

    /// Unlocks this guard's lock and then takes `lock` for writing, so it never holds both.
    pub(crate) fn move_to(&mut self, lock: &'a Lock<T, C, R>) {
        // SAFETY: the guard holds this mutex, and holds the other before it is used again.
        unsafe { self.0.head.mutex.unlock() };
        lock.head.mutex.lock();
        (self.0.head, self.0.lock) = (&lock.head, lock);
        lock.exclude_readers();
    }

    /// Unlocks while `work` runs, and takes the lock for writing again, even if `work` panics.
    pub(crate) fn unlocked<O>(&mut self, work: impl FnOnce() -> O) -> O {
        // SAFETY: the guard holds the mutex. It stays borrowed until `_again` has locked anew.
        unsafe { self.0.head.mutex.unlock() };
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
        // SAFETY: the mutex excludes every other `ReadGuard` and `WriteGuard`. Each time that this
        // guard took the mutex, it closed the lock and waited for every `StripeGuard` to go. Only
        // `open` lets readers in again, and it consumes this guard.
        self.0.lock.guarded.get_mut().with(|guarded| unsafe { &mut *guarded })
    }
}
