//! loom's synchronisation primitives, behind the interface of `primitives.rs`.
//!
//! Under `--cfg checache_loom` this file takes that file's place, so that loom can explore the
//! interleavings of the crate's real code.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

pub(super) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::Condvar;
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(crate) use loom::thread::yield_now;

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

/// Waits until `condvar` is notified. loom has no clock, so the time limit is ignored.
pub(super) fn wait_for<'a>(
    condvar: &Condvar,
    guard: MutexGuard<'a, ()>,
    _: Duration,
) -> MutexGuard<'a, ()> {
    MutexGuard { held: guard.held.and_then(|held| condvar.wait(held).ok()) }
}

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        loom::thread_local!($(#[$doc])* static $name: $type = $start);
    };
}
pub(crate) use per_thread;
