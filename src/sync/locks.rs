//! A cache's locks, one for each shard, whose number can change while other threads use them.
//!
//! A *row* is an array of locks that never moves. The locks in use are the first few of the newest
//! row, and their number is a power of two. Using fewer locks only lowers that number. Using more
//! than the row has takes a new, longer row. The old row stays until the [`Locks`] are dropped,
//! since a thread may be on its way to one of its locks.
//!
//! So a caller may get a lock that is no longer the one for its key. After locking, it must find
//! that out from the value that the lock guards.

#![allow(unsafe_code)]

use std::iter::successors;
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::lock::{Guarded, Head, Lock, Stripes, new_stripes};
use super::{Acquire, Release};
use crate::meter::bytes_in_arc;

/// An array whose items never move, linked to the longer row that has replaced it, if there is one.
struct Row<T> {
    items: Vec<T>,
    next: OnceLock<Box<Row<T>>>,
}

impl<T> Row<T> {
    fn new(items: Vec<T>) -> Self {
        Self { items, next: OnceLock::new() }
    }

    /// This row and those after it.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        successors(Some(self), |row| row.next.get().map(|next| &**next))
    }

    fn last(&self) -> &Self {
        self.chain().fold(self, |_, row| row)
    }
}

/// The counters of a cache's [`Locks`], which any thread may read: a `C` for each lock, and an `R`
/// for each stripe. (A stripe is where the reader of an open lock announces itself.)
///
/// Each `C` or `R` has one writer at a time, and shares a cache line with the mutex or the stripe
/// that this writer holds. The type does not depend on what the locks guard, and may outlive them.
pub(crate) struct Counters<C, R> {
    heads: Row<Arc<CachePadded<Head<C>>>>,
    /// The stripes, which are made when the first lock is opened.
    stripes: OnceLock<Stripes<R>>,
    /// How many stripes to make, before rounding up to a power of two.
    stripe_count: usize,
}

impl<C, R> Counters<C, R> {
    /// The counters of every lock that has been made, whether or not it is in use.
    pub(crate) fn of_locks(&self) -> impl Iterator<Item = &C> {
        self.heads.chain().flat_map(|row| &row.items).map(|head| &head.counters)
    }

    pub(crate) fn of_stripes(&self) -> impl Iterator<Item = &R> {
        self.stripes
            .get()
            .into_iter()
            .flat_map(|stripes| stripes.iter())
            .map(|stripe| &stripe.counters)
    }

    /// The stripes, which a caller needs to open a lock. If this call makes them, it passes their
    /// size in bytes to `allocated`.
    pub(crate) fn stripes(&self, allocated: impl FnOnce(usize)) -> &Stripes<R>
    where
        R: Default,
    {
        self.stripes.get_or_init(|| {
            let stripes = new_stripes(self.stripe_count);
            allocated(size_of_val(&*stripes) + align_of_val(&*stripes));
            stripes
        })
    }
}

/// A changing number of locks that share one set of stripes. Each lock guards a `T`.
pub(crate) struct Locks<T: Guarded, C, R> {
    /// The number of locks in use, less 1. It is written after `start` and read before `start`, and
    /// each new row is longer than the last. So the row that a reader finds at `start` has at least
    /// `mask + 1` locks, for the mask that the reader saw.
    mask: AtomicUsize,
    /// The first lock of the row in use.
    start: AtomicPtr<Lock<T, C, R>>,
    rows: Row<Lock<T, C, R>>,
    /// Held while the number of locks changes. The callers of `use_first` take turns anyway, but
    /// memory safety must not rest on that.
    changing: parking_lot::Mutex<()>,
}

impl<T: Guarded, C: Default, R: Default> Locks<T, C, R> {
    /// Makes a single lock, and the [`Counters`] for that lock and all later ones. `stripes` is the
    /// number of stripes to make once a lock is opened.
    pub(crate) fn new(guarded: T, stripes: usize) -> (Self, Counters<C, R>) {
        let locks = vec![Lock::new(guarded)];
        let heads = Row::new(vec![Arc::clone(&locks[0].head)]);
        let (mask, start) = (AtomicUsize::new(0), AtomicPtr::new(locks.as_ptr().cast_mut()));
        let counters = Counters { heads, stripes: OnceLock::new(), stripe_count: stripes };
        if cfg!(checache_loom) {
            // loom cannot see that a `OnceLock` orders the making of its atomics before their use.
            counters.stripes(|_| {});
        }
        (Self { mask, start, rows: Row::new(locks), changing: Default::default() }, counters)
    }

    /// The bytes of heap that all rows take, without what the guarded values point to.
    pub(crate) fn heap(&self) -> usize {
        let head = bytes_in_arc::<CachePadded<Head<C>>>() + size_of::<usize>();
        self.rows.chain().map(|row| row.items.len() * (size_of::<Lock<T, C, R>>() + head)).sum()
    }

    /// Changes the number of locks in use to `count`, a power of two. If the newest row is too
    /// short, a whole new row replaces it, and `make` makes the value for each new lock. `prepare`
    /// gets the `count` locks before the change is published to other threads.
    pub(crate) fn use_first(
        &self,
        count: usize,
        counters: &Counters<C, R>,
        mut make: impl FnMut() -> T,
        prepare: impl FnOnce(&[Lock<T, C, R>]),
    ) {
        assert!(count.is_power_of_two());
        let _one_at_a_time = self.changing.lock();
        if self.rows.last().items.len() < count {
            let locks: Vec<_> = (0..count).map(|_| Lock::new(make())).collect();
            let heads = locks.iter().map(|lock| Arc::clone(&lock.head)).collect();
            counters.heads.last().next.get_or_init(|| Box::new(Row::new(heads)));
            self.rows.last().next.get_or_init(|| Box::new(Row::new(locks)));
        }
        let row = &self.rows.last().items;
        prepare(&row[..count]);
        self.start.store(row.as_ptr().cast_mut(), Release);
        self.mask.store(count - 1, Release);
    }
}

impl<T: Guarded, C, R> Locks<T, C, R> {
    /// The locks that are in use, or that were a moment ago.
    #[inline]
    pub(crate) fn in_use(&self) -> &[Lock<T, C, R>] {
        let count = self.mask.load(Acquire) + 1;
        // SAFETY: `start` points to the first of at least `count` locks, as the note on `mask`
        // explains. A row's locks are on the heap, are only ever borrowed as shared, and are
        // neither moved nor freed for as long as `self` lives.
        unsafe { std::slice::from_raw_parts(self.start.load(Acquire), count) }
    }

    /// The lock in use that the low bits of `number` choose.
    #[inline]
    pub(crate) fn at(&self, number: usize) -> &Lock<T, C, R> {
        let locks = self.in_use();
        // SAFETY: the number of locks in use is a power of two, so at least 1, and the mask keeps
        // the index below that number.
        unsafe { locks.get_unchecked(number & (locks.len() - 1)) }
    }
}
