//! A mutex that is let go of by a plain store.
//!
//! Other mutexes unlock by an atomic exchange, to learn for certain whether anyone sleeps. That is an
//! eighth of the time of a short call. Here the holder only looks. If it misses a thread that is just
//! falling asleep, the next holder wakes that thread, or else it wakes by itself after a [`NAP`].

use std::sync::atomic::{AtomicU16, AtomicU32};
use std::time::Duration;

use crossbeam_utils::Backoff;

use super::primitives::{AtomicBool, Condvar, Mutex, nap};
use super::{Acquire, Relaxed, Release, SeqCst};

const NAP: Duration = Duration::from_micros(500);

pub(super) struct Latch {
    held: AtomicBool,
    bed: Mutex<()>,
    /// loom does not see this one, so there no sleeper is missed.
    sleepers: AtomicU32,
    /// How many sleepers have got the mutex, modulo 2^16.
    served: AtomicU16,
    alarm: Condvar,
}

impl Latch {
    pub(super) fn new() -> Self {
        let (bed, sleepers, alarm) = (Mutex::new(()), AtomicU32::new(0), Condvar::new());
        Self { held: AtomicBool::new(false), bed, sleepers, served: AtomicU16::new(0), alarm }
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
        if self.sleepers.load(Relaxed) > 0 {
            self.wake_one();
        }
    }

    /// Waits until the threads that are asleep on the mutex now have had it. The caller does not hold it.
    ///
    /// A thread takes far longer to wake than the last holder takes to lock again. Without this, a caller
    /// that locks in a loop would keep the sleepers out until the loop ended.
    pub(super) fn let_waiters_in(&self) {
        let (start, sleepers) = (self.served.load(SeqCst), self.sleepers.load(SeqCst));
        let served = || u32::from(self.served.load(SeqCst).wrapping_sub(start));
        while served() < sleepers && self.sleepers.load(SeqCst) > 0 && !cfg!(checache_loom) {
            std::thread::yield_now();
        }
    }

    #[cold]
    fn wait(&self) {
        let backoff = Backoff::new();
        while !(backoff.is_completed() || cfg!(checache_loom)) {
            backoff.snooze();
            if !self.held.load(Relaxed) && self.try_lock() {
                return;
            }
        }
        let mut bed = self.bed.lock();
        self.sleepers.fetch_add(1, SeqCst);
        while !self.try_lock() {
            bed = nap(&self.alarm, bed, NAP);
        }
        self.sleepers.fetch_sub(1, SeqCst);
        self.served.fetch_add(1, SeqCst);
    }

    #[cold]
    fn wake_one(&self) {
        drop(self.bed.lock());
        self.alarm.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleepers_take_their_turns_one_at_a_time() {
        let (latch, inside, turns) = (Latch::new(), AtomicU32::new(0), AtomicU32::new(0));
        let take_turns = || {
            for turn in 0..200 {
                latch.lock();
                assert_eq!(inside.fetch_add(1, Relaxed), 0);
                std::thread::sleep(if turn % 50 == 0 { 3 * NAP } else { Duration::ZERO });
                turns.store(turns.load(Relaxed) + inside.swap(0, Relaxed), Relaxed);
                latch.unlock();
            }
        };
        std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(take_turns)));
        assert_eq!((turns.into_inner(), latch.sleepers.into_inner()), (1600, 0));
    }
}
