//! The synchronisation primitives of a normal build, from `std` and `parking_lot`.
//!
//! Under `--cfg checache_loom`, `checked.rs` takes this file's place. The wrappers here exist so
//! that both files have the same interface.

use std::time::Duration;

pub(super) use parking_lot::RawMutex;
pub(crate) use parking_lot::{Condvar, Mutex, MutexGuard};
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
pub(crate) use std::thread::yield_now;

/// Marks a place where a `SeqCst` store must come before a `SeqCst` load. The two orderings already
/// ensure that, so only loom's version of this function needs a fence.
#[inline]
pub(super) fn order_store_before_load() {}

/// Spins or yields once, in a loop that waits for another thread.
pub(super) fn pause(backoff: &crossbeam_utils::Backoff) {
    backoff.snooze();
}

/// `std`'s cell behind the interface of loom's.
pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

/// A raw pointer into an [`UnsafeCell`]. As in loom, only a closure gets to use it.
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

/// Waits on `condvar` while `pending` is true of the guarded value, for at most `limit` if given.
pub(crate) fn wait_while<'a, T>(
    condvar: &Condvar,
    mut guard: MutexGuard<'a, T>,
    limit: Option<Duration>,
    pending: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    match limit {
        Some(limit) => _ = condvar.wait_while_for(&mut guard, pending, limit),
        None => condvar.wait_while(&mut guard, pending),
    }
    guard
}

/// Declares a thread-local variable with a constant initialiser.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        std::thread_local!($(#[$doc])* static $name: $type = const { $start });
    };
}
pub(crate) use per_thread;
