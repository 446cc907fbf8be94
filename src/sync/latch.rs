//! A mutex that is unlocked by a plain store.
//!
//! Other mutexes unlock by an atomic exchange, to learn for certain whether a thread is waiting.
//! That exchange takes an eighth of the time of a short call to the cache. Here the holder stores
//! `false` and then reads the number of waiters, with no fence between the two.
//!
//! So the holder can miss a thread that is just starting to wait. The next holder then wakes that
//! thread, or else the thread wakes by itself after [`WAIT_TIMEOUT`].

use std::sync::atomic::{AtomicU16, AtomicU32};
use std::time::Duration;

use crossbeam_utils::Backoff;

use super::primitives::{AtomicBool, Condvar, Mutex, wait_for};
use super::{Acquire, Relaxed, Release, SeqCst};

/// The longest that a waiter sleeps before it tries the latch again. This bounds the delay that a
/// missed wake-up causes.
const WAIT_TIMEOUT: Duration = Duration::from_micros(500);

/// A mutex with no data and no guard. A *waiter* is a thread that has stopped spinning for the
/// latch, and sleeps on the condvar between its tries.
pub(super) struct Latch {
    held: AtomicBool,
    /// The mutex of `condvar`. A waiter holds it from each try of the latch until it sleeps.
    parking: Mutex<()>,
    /// The number of waiters. This atomic is `std`'s even under loom, so that an unlock never
    /// misses a waiter there: loom has no timeout that would wake the waiter.
    waiters: AtomicU32,
    /// How many times a waiter has got the latch, modulo 2^16.
    served: AtomicU16,
    condvar: Condvar,
}

impl Latch {
    pub(super) fn new() -> Self {
        let (parking, waiters, condvar) = (Mutex::new(()), AtomicU32::new(0), Condvar::new());
        Self { held: AtomicBool::new(false), parking, waiters, served: AtomicU16::new(0), condvar }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.held.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub(super) fn lock(&self) {
        if !self.try_lock() {
            self.wait();
        }
    }

    #[inline]
    pub(super) fn unlock(&self) {
        self.held.store(false, Release);
        if self.waiters.load(Relaxed) > 0 {
            self.wake_one();
        }
    }

    /// Counts the waiters, and then waits until that many have had the latch, or until no waiter is
    /// left. The caller must not hold the latch.
    ///
    /// A thread takes far longer to wake than the last holder takes to lock again. Without this
    /// call, a caller that locks in a loop would keep the waiters out until the loop ended.
    pub(super) fn let_waiters_in(&self) {
        let (start, waiters) = (self.served.load(SeqCst), self.waiters.load(SeqCst));
        let served = || u32::from(self.served.load(SeqCst).wrapping_sub(start));
        while served() < waiters && self.waiters.load(SeqCst) > 0 && !cfg!(checache_loom) {
            std::thread::yield_now();
        }
    }

    /// Takes a latch that was found held: first by spinning, and then as a waiter.
    #[cold]
    fn wait(&self) {
        let backoff = Backoff::new();
        while !(backoff.is_completed() || cfg!(checache_loom)) {
            backoff.snooze();
            if !self.held.load(Relaxed) && self.try_lock() {
                return;
            }
        }
        let mut guard = self.parking.lock();
        self.waiters.fetch_add(1, SeqCst);
        while !self.try_lock() {
            guard = wait_for(&self.condvar, guard, WAIT_TIMEOUT);
        }
        self.waiters.fetch_sub(1, SeqCst);
        self.served.fetch_add(1, SeqCst);
    }

    #[cold]
    fn wake_one(&self) {
        // A waiter whose try has just failed holds `parking` until it sleeps. Taking that mutex
        // first keeps the notification from coming too early for the waiter.
        drop(self.parking.lock());
        self.condvar.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_take_their_turns_one_at_a_time() {
        let (latch, inside, turns) = (Latch::new(), AtomicU32::new(0), AtomicU32::new(0));
        let take_turns = || {
            for turn in 0..200 {
                latch.lock();
                assert_eq!(inside.fetch_add(1, Relaxed), 0);
                std::thread::sleep(if turn % 50 == 0 { 3 * WAIT_TIMEOUT } else { Duration::ZERO });
                turns.store(turns.load(Relaxed) + inside.swap(0, Relaxed), Relaxed);
                latch.unlock();
            }
        };
        std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(take_turns)));
        assert_eq!((turns.into_inner(), latch.waiters.into_inner()), (1600, 0));
    }
}
