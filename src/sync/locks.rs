//! A cache's locks, whose number can change while other threads use them.
//!
//! The locks in use are the first of a *row*, and their number is a power of two. Using fewer only lowers that
//! number. Using more than the row has takes a longer row, and the old one stays until all are dropped, since a
//! thread may be on its way to one of its locks. So a caller may get a lock that is no longer the one for its key,
//! and must find that out from what the lock guards.

#![allow(unsafe_code)]

use std::iter::successors;
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use super::lock::{Guarded, Head, Lock, Stripes, new_stripes};
use super::{Acquire, Release};
use crate::meter::bytes_in_arc;

/// Items that stay where they are, and the longer row that has taken their place, if there is one.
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

/// The part of some [`Locks`] that anyone may read: counters `C` for each lock, and `R` for each stripe. Each has
/// one writer at a time, and shares a cache line with what that writer has locked. It does not depend on what the
/// locks guard, and may outlive them.
pub(crate) struct Counters<C, R> {
    heads: Row<Arc<CachePadded<Head<C>>>>,
    /// Made when a lock is first opened, with this many.
    stripes: OnceLock<Stripes<R>>,
    stripe_count: usize,
}

impl<C, R> Counters<C, R> {
    /// Those of every lock that has ever been in use.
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

    /// The stripes, to open a lock with. If this call makes them, `allocated` hears of their bytes.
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

/// Locks that share their stripes. Each guards a `T`.
pub(crate) struct Locks<T: Guarded, C, R> {
    /// The number of locks in use, less 1. It is written after `start` and read before it, and rows only get
    /// longer, so the row that a reader finds has at least as many locks as the mask that it read.
    mask: AtomicUsize,
    /// The first lock of the row in use.
    start: AtomicPtr<Lock<T, C, R>>,
    rows: Row<Lock<T, C, R>>,
    /// Held while the number changes. Its callers take turns anyway, but memory safety must not rest on that.
    changing: parking_lot::Mutex<()>,
}

impl<T: Guarded, C: Default, R: Default> Locks<T, C, R> {
    /// One lock, and the counters of it and of all that may follow.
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

    /// The heap that all rows take, without what the guarded values point to.
    pub(crate) fn heap(&self) -> usize {
        let head = bytes_in_arc::<CachePadded<Head<C>>>() + size_of::<usize>();
        self.rows.chain().map(|row| row.items.len() * (size_of::<Lock<T, C, R>>() + head)).sum()
    }

    /// Changes the number of locks in use to `count`, a power of two. `prepare` gets them before anyone else is sent
    /// to them. If there are too few, all are new, and `make` makes what they guard.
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
        // SAFETY: `start` is the first of at least `count` locks, as the note on `mask` explains. They are on the
        // heap, where they stay, shared, for as long as `self` does.
        unsafe { std::slice::from_raw_parts(self.start.load(Acquire), count) }
    }

    /// The lock that the low bits of this number choose.
    #[inline]
    pub(crate) fn at(&self, number: usize) -> &Lock<T, C, R> {
        let locks = self.in_use();
        // SAFETY: there is at least one lock, and the mask keeps the index below their number.
        unsafe { locks.get_unchecked(number & (locks.len() - 1)) }
    }
}
