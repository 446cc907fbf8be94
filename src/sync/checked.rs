//! loom's synchronisation primitives, behind the interface of `primitives.rs`.
//!
//! Under `--cfg checache_loom` this file takes that file's place, so that loom can explore the
//! interleavings of the crate's real code.

#![allow(unsafe_code)]

use std::cell::{Cell, OnceCell};
use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
use std::time::Duration;

pub(super) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::Condvar;
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(crate) use loom::thread::yield_now;
use parking_lot::lock_api;

/// Orders a `SeqCst` store before a `SeqCst` load. That takes a fence here, because loom treats
/// `SeqCst` accesses as acquire and release, and puts only fences in a global order.
pub(super) fn order_store_before_load() {
    loom::sync::atomic::fence(super::SeqCst);
}

pub(super) fn pause(_: &crossbeam_utils::Backoff) {
    yield_now();
}

/// loom's mutex behind the interface of parking_lot's.
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard { held: self.0.lock().ok() }
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(MutexGuard { held: Some(self.0.try_lock().ok()?) })
    }
}

pub(crate) struct MutexGuard<'a, T> {
    /// `None` if the mutex is poisoned. It is also taken out while a condvar waits with it.
    held: Option<loom::sync::MutexGuard<'a, T>>,
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().expect("no panic under a lock")
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().expect("no panic under a lock")
    }
}

/// Waits on `condvar` while `pending` is true of the guarded value. loom has no clock, so a wait
/// with a `limit` times out at once.
pub(crate) fn wait_while<'a, T>(
    condvar: &Condvar,
    mut guard: MutexGuard<'a, T>,
    limit: Option<Duration>,
    mut pending: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    while limit.is_none() && pending(&mut guard) {
        guard.held = guard.held.and_then(|held| condvar.wait(held).ok());
    }
    guard
}

/// A mutex with no data and no guard, as parking_lot has. loom's mutex can only be made inside a
/// model, so it is made at the first lock. Its guard is kept here while the mutex is held.
pub(super) struct RawMutex {
    /// This field is dropped first, since it borrows the next.
    guard: Cell<Option<loom::sync::MutexGuard<'static, ()>>>,
    mutex: OnceCell<loom::sync::Mutex<()>>,
}

// SAFETY: loom runs all the threads of a model on one real thread.
unsafe impl Send for RawMutex {}
// SAFETY: as for `Send`.
unsafe impl Sync for RawMutex {}

// SAFETY: `lock` and `try_lock` succeed only with loom's guard, which is kept until `unlock`.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = Self { guard: Cell::new(None), mutex: OnceCell::new() };
    type GuardMarker = lock_api::GuardNoSend;

    fn lock(&self) {
        // A shard's mutex is not poisoned by a panic.
        self.guard.set(Some(self.mutex().lock().unwrap_or_else(PoisonError::into_inner)));
    }

    fn try_lock(&self) -> bool {
        self.mutex().try_lock().map(|guard| self.guard.set(Some(guard))).is_ok()
    }

    unsafe fn unlock(&self) {
        drop(self.guard.take());
    }
}

// SAFETY: a fair unlock is an unlock. loom tries each waiter as the next holder in any case.
unsafe impl lock_api::RawMutexFair for RawMutex {
    unsafe fn unlock_fair(&self) {
        drop(self.guard.take());
    }
}

impl RawMutex {
    fn mutex(&self) -> &'static loom::sync::Mutex<()> {
        let mutex = self.mutex.get_or_init(loom::sync::Mutex::default);
        // SAFETY: only `self.guard` keeps the reference, and a mutex that is held does not move.
        unsafe { &*std::ptr::from_ref(mutex) }
    }
}

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        loom::thread_local!($(#[$doc])* static $name: $type = $start);
    };
}
pub(crate) use per_thread;
