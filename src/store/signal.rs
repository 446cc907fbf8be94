//! Tells threads and tasks how the load that they wait for ended.
//!
//! Each waiting caller has a signal of its own, with two ends: the caller holds the [`Waiter`], and
//! the pending load holds the [`Wakeup`] in a [`WaitQueue`].
//!
//! When a load has a value or an error to share, the whole queue is woken. When it has neither,
//! only one caller can load next, and waking all callers for each load would be quadratic work. So
//! only the first caller of a long queue is woken, and is handed the rest of the queue, its
//! *followers*. That caller adds its followers to the load that it starts or joins. If it drops the
//! queue instead, as when it is cancelled, the next caller is woken in the same way.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::sync::{Condvar, Mutex, wait_while};

/// A queue of up to this many callers is woken whole. That is little work, and a future that is
/// woken but not polled then holds up no one. The limit is 1 under loom, which can run only a few
/// threads, so that it tests the handing over.
const FEW: usize = if cfg!(checache_loom) { 1 } else { 4 };

/// A loader's error, with its type erased, as its waiters get it.
pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;

/// What a waiter is told.
pub(crate) enum Outcome<V> {
    Value(Arc<V>),
    Error(SharedError),
    /// The waiter must look the key up again, and take along the callers that are queued behind it.
    Retry(WaitQueue<V>),
}

impl<V> Outcome<V> {
    /// The queue that came with this outcome, if any. It is for a waiter that looks its key up
    /// again whatever the outcome, and must take those callers along.
    pub(crate) fn into_followers(self) -> WaitQueue<V> {
        if let Self::Retry(followers) = self { followers } else { WaitQueue::default() }
    }
}

/// How far one caller's wait has come.
enum Progress<V> {
    /// The caller has joined the queue, but does not sleep on this signal yet. A bulk load joins
    /// many queues and sleeps on one at a time.
    Joined,
    /// The caller sleeps on this signal. A task has a waker, and a blocked thread has `None`.
    Asleep(Option<Waker>),
    /// The outcome is ready, and the caller has yet to take it.
    Told(Outcome<V>),
    /// The caller has taken its outcome, or has stopped waiting.
    Left,
}

struct Signal<V> {
    progress: Mutex<Progress<V>>,
    told: Condvar,
}

/// The load's end of a signal.
struct Wakeup<V>(Arc<Signal<V>>);

impl<V> Wakeup<V> {
    /// Gives the caller an outcome, if it still waits. The argument of `outcome` says whether the
    /// caller sleeps on this signal. If the caller's waker panics, the panic is caught and
    /// returned.
    fn tell(self, outcome: impl FnOnce(bool) -> Outcome<V>) -> Option<Box<dyn Any + Send>> {
        let mut progress = self.0.progress.lock();
        let (is_asleep, waker) = match &mut *progress {
            Progress::Joined => (false, None),
            Progress::Asleep(waker) => (true, waker.take()),
            Progress::Told(_) | Progress::Left => return None,
        };
        *progress = Progress::Told(outcome(is_asleep));
        drop(progress);
        self.0.told.notify_all();
        waker.and_then(|waker| catch_unwind(AssertUnwindSafe(|| waker.wake())).err())
    }
}

/// Callers that wait for one key, in the order that they came. Dropping the queue wakes at least
/// the first of them, and wakers are the user's code, so a queue must not be dropped under a
/// shard's lock.
pub(crate) struct WaitQueue<V>(
    #[expect(clippy::box_collection, reason = "most queues stay empty, and are then one word")]
    Option<Box<VecDeque<Wakeup<V>>>>,
);

impl<V> Default for WaitQueue<V> {
    #[inline]
    fn default() -> Self {
        Self(None)
    }
}

impl<V> WaitQueue<V> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Adds a caller at the back.
    pub(super) fn join(&mut self) -> Waiter<V> {
        let wakeups = self.0.get_or_insert_default();
        // Before the queue grows, callers that gave up are removed from it, so a load that hangs
        // keeps memory only for the callers that still wait.
        if wakeups.len() == wakeups.capacity() {
            wakeups.retain(|wakeup| !matches!(*wakeup.0.progress.lock(), Progress::Left));
            wakeups.reserve(wakeups.len());
        }
        let signal = Signal { progress: Mutex::new(Progress::Joined), told: Condvar::new() };
        let signal = Arc::new(signal);
        wakeups.push_back(Wakeup(Arc::clone(&signal)));
        Waiter(signal)
    }

    /// Moves the callers of `later` to the back. The work is in proportion to the shorter queue.
    #[inline]
    pub(super) fn append(&mut self, later: &mut Self) {
        #[cold]
        fn merge<T>(front: &mut VecDeque<T>, back: &mut VecDeque<T>) {
            if front.len() < back.len() {
                front.drain(..).rev().for_each(|item| back.push_front(item));
                std::mem::swap(front, back);
            }
            front.append(back);
        }
        if let Some(mut back) = later.0.take() {
            match &mut self.0 {
                Some(front) => merge(front, &mut back),
                empty => *empty = Some(back),
            }
        }
    }

    /// Wakes every waiter of the queue with an outcome. No lock may be held.
    #[cold]
    pub(super) fn tell_all(&mut self, outcome: impl Fn() -> Outcome<V>) {
        let wakeups = self.0.take().into_iter().flat_map(|wakeups| *wakeups);
        // One waker's panic must not leave the others waiting.
        let panics = wakeups.filter_map(|wakeup| wakeup.tell(|_| outcome()));
        pass_on(panics.reduce(|first, _| first));
    }

    /// Wakes the first caller that sleeps on its signal, and hands it the rest of the queue. A
    /// caller before it that is busy elsewhere is told to retry with no followers, since two such
    /// callers could each hold up the other's queue. A queue of only [`FEW`] callers is woken
    /// whole.
    #[cold]
    fn hand_over(&mut self) {
        if self.0.as_ref().is_some_and(|wakeups| wakeups.len() <= FEW) {
            return self.tell_all(|| Outcome::Retry(Self::default()));
        }
        while let Some(first) = self.0.as_mut().and_then(|wakeups| wakeups.pop_front()) {
            pass_on(first.tell(|is_asleep| {
                Outcome::Retry(Self(self.0.take_if(|rest| is_asleep && !rest.is_empty())))
            }));
        }
    }
}

/// Resumes a waker's panic, unless the thread is panicking already.
fn pass_on(panic: Option<Box<dyn Any + Send>>) {
    if let Some(panic) = panic.filter(|_| !std::thread::panicking()) {
        resume_unwind(panic);
    }
}

impl<V> Drop for WaitQueue<V> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_empty() {
            self.hand_over();
        }
    }
}

/// The caller's end of a signal, with which it waits for another caller's load. A thread calls
/// [`Self::wait`], and a task awaits it as a future.
pub(crate) struct Waiter<V>(Arc<Signal<V>>);

impl<V> Waiter<V> {
    /// Whether waiting would end at once.
    pub(crate) fn is_told(&self) -> bool {
        matches!(*self.0.progress.lock(), Progress::Told(_))
    }

    /// Blocks the thread, for at most `limit`. `None` if the time ran out.
    pub(crate) fn wait(self, limit: Option<Duration>) -> Option<Outcome<V>> {
        let mut progress = self.0.progress.lock();
        if let Progress::Joined = *progress {
            *progress = Progress::Asleep(None);
        }
        let is_asleep = |progress: &mut Progress<V>| matches!(progress, Progress::Asleep(_));
        let mut progress = wait_while(&self.0.told, progress, limit, is_asleep);
        match std::mem::replace(&mut *progress, Progress::Left) {
            Progress::Told(outcome) => Some(outcome),
            _ => None,
        }
    }
}

impl<V> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Outcome<V>> {
        // Wakers are cloned and dropped outside the lock.
        let mut other = Progress::Asleep(Some(context.waker().clone()));
        let mut progress = self.0.progress.lock();
        let told = match *progress {
            Progress::Told(_) => std::mem::replace(&mut *progress, Progress::Left),
            _ => {
                std::mem::swap(&mut *progress, &mut other);
                Progress::Joined
            }
        };
        drop(progress);
        match told {
            Progress::Told(outcome) => Poll::Ready(outcome),
            _ => Poll::Pending,
        }
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        // A waker, or a queue that this caller was handed, is dropped after the lock is released.
        let last = std::mem::replace(&mut *self.0.progress.lock(), Progress::Left);
        drop(last);
    }
}
