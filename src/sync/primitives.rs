//! The real primitives, behind the interface that loom's can share.

use std::time::Duration;

pub(crate) use parking_lot::{Condvar, Mutex, MutexGuard};
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(crate) use std::thread::yield_now;

/// Stands between a `SeqCst` write and a `SeqCst` read, which need nothing more.
#[inline]
pub(super) fn order_store_before_load() {}

/// One round of waiting for another thread.
pub(super) fn pause(backoff: &crossbeam_utils::Backoff) {
    backoff.snooze();
}

/// `std`'s cell behind the interface of loom's.
pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

pub(super) struct Pointer<P>(P);

impl<T> UnsafeCell<T> {
    pub(super) fn new(value: T) -> Self {
        Self(value.into())
    }

    pub(super) fn get(&self) -> Pointer<*const T> {
        Pointer(self.0.get())
    }

    pub(super) fn get_mut(&self) -> Pointer<*mut T> {
        Pointer(self.0.get())
    }
}

impl<P: Copy> Pointer<P> {
    pub(super) fn with<R>(&self, use_it: impl FnOnce(P) -> R) -> R {
        use_it(self.0)
    }
}

/// Waits while `pending` holds, or for at most `limit`.
pub(crate) fn wait_while<'a, T>(
    signal: &Condvar,
    mut guard: MutexGuard<'a, T>,
    limit: Option<Duration>,
    pending: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    match limit {
        Some(limit) => _ = signal.wait_while_for(&mut guard, pending, limit),
        None => signal.wait_while(&mut guard, pending),
    }
    guard
}

/// Waits for a signal, or for at most `limit`.
pub(super) fn nap<'a>(
    signal: &Condvar,
    mut guard: MutexGuard<'a, ()>,
    limit: Duration,
) -> MutexGuard<'a, ()> {
    signal.wait_for(&mut guard, limit);
    guard
}

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        std::thread_local!($(#[$doc])* static $name: $type = const { $start });
    };
}
pub(crate) use per_thread;
