//! A shard's lock: a mutex that can also admit readers who write to nothing shared.
//!
//! A read-write lock makes every reader write to one word, and that cache line then travels
//! between cores on each hit. Here a lock that has only been read for a while *opens*. A reader
//! of an open lock announces itself in a *stripe*, which in practice only its own thread uses. A
//! writer takes the mutex, closes the lock, and waits for the stripes that name it.
//!
//! The reader writes its stripe and then reads `open`. The writer writes `open` and then reads
//! the stripes. All four are sequentially consistent, so at least one sees the other.
//!
//! This is the crate's only unsafe code.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::Deref;

use crossbeam_utils::{Backoff, CachePadded};

use crate::sync::{
    AtomicBool, AtomicU64, AtomicUsize, Held, HolderU64, Latch, Relaxed, Release, SeqCst,
    UnsafeCell, order_store_before_load, pause, per_thread,
};

/// Reads in a row, per stripe, that open a lock. Closing costs a cache miss per stripe.
const READS_PER_STRIPE: u64 = if cfg!(checache_loom) { 0 } else { 8 };
const FREE: usize = 0;

per_thread! {
    /// The stripe that this thread tries. It moves on when it meets another thread there.
    static STRIPE: Cell<usize> = Cell::new(0);
}

struct Stripe {
    /// The address of the lock being read, or `FREE`.
    reading: AtomicUsize,
    /// Written only by the thread that holds `reading`.
    reads: AtomicU64,
}

/// Frees a stripe, even if the reader panics.
struct Visit<'a>(&'a Stripe);

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.reading.store(FREE, Release);
    }
}

/// What every holder writes.
struct Door<U> {
    mutex: Latch,
    /// The reads since the last write.
    reads: HolderU64,
    beside: U,
}

struct Lock<T, U> {
    door: CachePadded<Door<U>>,
    /// Changes only under the mutex.
    open: AtomicBool,
    guarded: UnsafeCell<T>,
}

/// A row of locks that share their stripes. Each guards a `T`, and has a `U` on its cache line.
pub(super) struct Locks<T, U> {
    locks: Box<[Lock<T, U>]>,
    /// A power of two of them.
    stripes: Box<[CachePadded<Stripe>]>,
}

// SAFETY: as for a read-write lock. Threads share `&T`, and one at a time gets `&mut T`.
unsafe impl<T: Send + Sync, U: Sync> Sync for Locks<T, U> {}

impl<T, U> Locks<T, U> {
    pub(super) fn new(contents: impl Iterator<Item = (T, U)>, stripes: usize) -> Self {
        let lock = |(guarded, beside)| Lock {
            door: CachePadded::new(Door { mutex: Latch::new(), reads: HolderU64::new(0), beside }),
            open: AtomicBool::new(false),
            guarded: UnsafeCell::new(guarded),
        };
        let stripe = |_| Stripe { reading: AtomicUsize::new(FREE), reads: AtomicU64::new(0) };
        Self {
            locks: contents.map(lock).collect(),
            stripes: (0..stripes.next_power_of_two()).map(stripe).map(CachePadded::new).collect(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.locks.len()
    }

    #[inline]
    pub(super) fn beside(&self, at: usize) -> &U {
        &self.locks[at].door.beside
    }

    /// Reads without the mutex, if the lock is open. A `Some` from `read` is counted, and comes
    /// back with the stripe's new count.
    #[inline]
    pub(super) fn try_read<R>(
        &self,
        at: usize,
        read: impl FnOnce(&T) -> Option<R>,
    ) -> Option<(R, u64)> {
        let lock = &self.locks[at];
        if !lock.open.load(Relaxed) {
            return None;
        }
        let stripe = &*self.stripes[STRIPE.with(Cell::get) & (self.stripes.len() - 1)];
        if stripe.reading.compare_exchange(FREE, lock.address(), SeqCst, Relaxed).is_err() {
            STRIPE.with(|mine| mine.set(mine.get().wrapping_add(1)));
            return None;
        }
        let _visit = Visit(stripe);
        order_store_before_load();
        if !lock.open.load(SeqCst) {
            return None;
        }
        // SAFETY: the lock was open after the stripe named it, so a writer waits for `_visit`.
        // Whoever opened it had finished writing, and the load of `open` acquired that.
        let result = lock.guarded.get().with(|guarded| read(unsafe { &*guarded }))?;
        let reads = stripe.reads.load(Relaxed) + 1;
        stripe.reads.store(reads, Relaxed);
        Some((result, reads))
    }

    /// How often [`Self::try_read`] has succeeded.
    pub(super) fn open_reads(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.reads.load(Relaxed)).sum()
    }

    #[inline]
    pub(super) fn lock(&self, at: usize) -> Guard<'_, T, U> {
        let lock = &self.locks[at];
        Guard { _held: lock.door.mutex.lock(), lock, stripes: &self.stripes }
    }
}

impl<T, U> Lock<T, U> {
    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[cold]
    fn close(&self, stripes: &[CachePadded<Stripe>]) {
        self.open.store(false, SeqCst);
        order_store_before_load();
        for stripe in stripes {
            let backoff = Backoff::new();
            while stripe.reading.load(SeqCst) == self.address() {
                pause(&backoff);
            }
        }
    }
}

/// Holds the mutex. It can read at once, beside the readers of an open lock.
pub(super) struct Guard<'a, T, U> {
    _held: Held<'a>,
    lock: &'a Lock<T, U>,
    stripes: &'a [CachePadded<Stripe>],
}

impl<'a, T, U> Guard<'a, T, U> {
    #[inline]
    pub(super) fn beside(&self) -> &'a U {
        &self.lock.door.beside
    }

    /// Waits for the readers, if there can be any.
    #[inline]
    pub(super) fn write(&mut self) -> &mut T {
        self.lock.door.reads.store(0, Relaxed);
        if self.lock.open.load(Relaxed) {
            self.lock.close(self.stripes);
        }
        // SAFETY: the mutex excludes other guards. The lock is closed and its readers have left,
        // and only `count_read` opens it, which cannot be called while this borrow lives.
        self.lock.guarded.get_mut().with(|guarded| unsafe { &mut *guarded })
    }

    /// Notes a use that an open lock could have served.
    #[inline]
    pub(super) fn count_read(&mut self) {
        let reads = self.lock.door.reads.load(Relaxed);
        self.lock.door.reads.store(reads + 1, Relaxed);
        if reads == READS_PER_STRIPE * self.stripes.len() as u64 {
            self.lock.open.store(true, Release);
        }
    }
}

impl<T, U> Deref for Guard<'_, T, U> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: only the holder of the mutex writes, and not while this borrow lives.
        self.lock.guarded.get().with(|guarded| unsafe { &*guarded })
    }
}
