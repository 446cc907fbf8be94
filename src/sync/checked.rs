//! loom's primitives, behind the interface of the real ones.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

pub(super) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::Condvar;
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(crate) use loom::thread::yield_now;

/// loom treats `SeqCst` accesses as acquire and release, and orders only fences globally.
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

/// loom has no time, so a wait with a limit has reached it.
pub(crate) fn wait_while<'a, T>(
    signal: &Condvar,
    mut guard: MutexGuard<'a, T>,
    limit: Option<Duration>,
    mut pending: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    while limit.is_none() && pending(&mut guard) {
        guard.held = guard.held.and_then(|held| signal.wait(held).ok());
    }
    guard
}

/// Here only the signal ends it.
pub(super) fn nap<'a>(
    signal: &Condvar,
    guard: MutexGuard<'a, ()>,
    _: Duration,
) -> MutexGuard<'a, ()> {
    MutexGuard { held: guard.held.and_then(|held| signal.wait(held).ok()) }
}

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        loom::thread_local!($(#[$doc])* static $name: $type = $start);
    };
}
pub(crate) use per_thread;
