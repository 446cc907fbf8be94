//! Locks and processor instructions, and all of the crate's unsafe code.
//!
//! - `lock` builds a shard's lock on parking_lot's mutex, and `locks` holds the locks of all shards
//!   of a cache.
//! - `cpu` has the prefetch and the cycle counter, and `vector` has SIMD operations.
//! - `primitives` has the mutex, the condvar and the atomics that the rest of the crate uses. Under
//!   `--cfg checache_loom` they are loom's, so the model checker runs the real code. Code that
//!   takes a primitive straight from `std` or `parking_lot` hides it from loom.

mod cpu;
mod lock;
mod locks;
#[cfg_attr(checache_loom, path = "checked.rs")]
mod primitives;
#[cfg_attr(all(target_arch = "x86_64", target_feature = "sse2"), path = "vector_sse2.rs")]
mod vector;

pub(crate) use cpu::{cycles, prefetch, prefetch_at};
pub(crate) use lock::{
    Guarded, Lock, ReadGuard, StripeGuard, WriteGuard, leave_stripe, own_stripe,
};
pub(crate) use locks::{Counters, Locks};
pub(crate) use primitives::*;
pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
pub(crate) use vector::{Vector, wide_signs};

/// Keeps a value on 64-byte cache lines that hold nothing else. `CachePadded` also keeps the next
/// line clear, which is worth its memory only for a value that all cores write all the time.
#[repr(align(64))]
pub(crate) struct OwnLine<T>(pub(crate) T);

impl<T> std::ops::Deref for OwnLine<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A scope guard. When it is dropped, also during a panic, it calls the closure on the value.
pub(crate) struct Finally<T, F: FnMut(&mut T)>(pub(crate) T, pub(crate) F);

impl<T, F: FnMut(&mut T)> Drop for Finally<T, F> {
    #[inline]
    fn drop(&mut self) {
        (self.1)(&mut self.0);
    }
}
