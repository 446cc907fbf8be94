//! Tells threads and tasks how the load that they wait for ended.
//!
//! Each waiting caller has a signal of its own, with two ends: the caller holds the [`Waiter`], and the
//! pending load holds the [`Wakeup`] in a [`Queue`].
//!
//! When a load has a value or an error to share, the whole queue is woken. When it has none, only one
//! caller can load next, and waking all of them for each load would be quadratic work. So the first
//! caller of a long queue is woken and handed the rest of the queue. It adds those callers to the load that it starts or
//! joins. If it drops the queue, as when it is cancelled, the next caller is woken in the same way.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::sync::{Condvar, Mutex, wait_while};

/// A queue of up to this many callers is woken whole. That is little work, and a future that is woken but not
/// polled then holds up no one. Under loom, which can run only a few threads, every queue is handed over.
const FEW: usize = if cfg!(checache_loom) { 1 } else { 4 };

pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;

/// What a waiter is told.
pub(crate) enum Outcome<V> {
    Value(Arc<V>),
    Error(SharedError),
    /// The waiter must look the key up again, and take along the callers that are queued behind it.
    Retry(Queue<V>),
}

impl<V> Outcome<V> {
    /// For a waiter that looks the key up again whatever it is told: the callers that it must take along.
    pub(crate) fn into_followers(self) -> Queue<V> {
        if let Self::Retry(followers) = self { followers } else { Queue::default() }
    }
}

enum Progress<V> {
    /// The caller has joined the queue, but does not sleep on this signal yet. A bulk load joins many
    /// queues and sleeps on one at a time.
    Joined,
    /// The caller sleeps: a task with this waker, or else a thread.
    Asleep(Option<Waker>),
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
    /// Gives the caller an outcome, if it still waits. `outcome` is told whether the caller sleeps.
    /// Returns the panic of its waker, if there was one.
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

/// Callers that wait for one key, in the order that they came. Dropping the queue wakes the first of
/// them, and wakers are users' code, so it must not be dropped under a shard's lock.
pub(crate) struct Queue<V>(
    #[expect(clippy::box_collection, reason = "most queues stay empty, and are then one word")]
    Option<Box<VecDeque<Wakeup<V>>>>,
);

impl<V> Default for Queue<V> {
    #[inline]
    fn default() -> Self {
        Self(None)
    }
}

impl<V> Queue<V> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Adds a caller at the back.
    pub(super) fn join(&mut self) -> Waiter<V> {
        let wakeups = self.0.get_or_insert_default();
        // Callers that gave up are weeded out in place of growing, so a load that hangs keeps memory
        // only for those that still wait.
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

    /// Wakes every caller with an outcome. The caller of this holds no lock.
    #[cold]
    pub(super) fn tell_all(&mut self, outcome: impl Fn() -> Outcome<V>) {
        let wakeups = self.0.take().into_iter().flat_map(|wakeups| *wakeups);
        // One waker's panic must not leave the others waiting.
        let panics = wakeups.filter_map(|wakeup| wakeup.tell(|_| outcome()));
        pass_on(panics.reduce(|first, _| first));
    }

    /// Wakes the first caller that sleeps on its signal, and hands it the rest of the queue. A caller that
    /// sleeps elsewhere gets no one, since two such callers could each hold up the other's queue.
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

fn pass_on(panic: Option<Box<dyn Any + Send>>) {
    if let Some(panic) = panic.filter(|_| !std::thread::panicking()) {
        resume_unwind(panic);
    }
}

impl<V> Drop for Queue<V> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_empty() {
            self.hand_over();
        }
    }
}

/// A caller that waits for another's load. As a future, it suspends the task.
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
