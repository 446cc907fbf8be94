//! Tells threads and tasks, once, how the load that they wait for ended.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::sync::{self, Condvar, Mutex};

/// The value, or `None` if the waiter should look again.
pub(super) type Outcome<V> = Option<Arc<V>>;

struct State<V> {
    outcome: Option<Outcome<V>>,
    wakers: Vec<Option<Waker>>,
    /// The places in `wakers` of tasks that gave up.
    free: Vec<usize>,
}

pub(super) struct Signal<V> {
    state: Mutex<State<V>>,
    ended: Condvar,
}

impl<V> Signal<V> {
    pub(super) fn new() -> Self {
        let state = State { outcome: None, wakers: Vec::new(), free: Vec::new() };
        Self { state: Mutex::new(state), ended: Condvar::new() }
    }

    pub(super) fn send(&self, outcome: Outcome<V>) {
        let mut state = self.state.lock();
        state.outcome = Some(outcome);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.ended.notify_all();
        // One waker's panic must not leave the others waiting.
        let wake = |waker: Waker| catch_unwind(AssertUnwindSafe(|| waker.wake())).err();
        if let Some(panic) = wakers.into_iter().flatten().filter_map(wake).reduce(|first, _| first)
            && !std::thread::panicking()
        {
            resume_unwind(panic);
        }
    }

    /// Blocks the thread.
    pub(super) fn wait(&self) -> Outcome<V> {
        let mut state = self.state.lock();
        loop {
            if let Some(outcome) = &state.outcome {
                return outcome.clone();
            }
            state = sync::wait(&self.ended, state);
        }
    }

    /// Suspends the task.
    pub(super) fn ended(&self) -> Ended<'_, V> {
        Ended { signal: self, place: None }
    }
}

pub(super) struct Ended<'a, V> {
    signal: &'a Signal<V>,
    place: Option<usize>,
}

impl<V> Future for Ended<'_, V> {
    type Output = Outcome<V>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Outcome<V>> {
        // Wakers are cloned and dropped outside the lock.
        let mut waker = Some(context.waker().clone());
        let mut state = self.signal.state.lock();
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        let place = *self.place.get_or_insert_with(|| {
            state.free.pop().unwrap_or_else(|| {
                state.wakers.push(None);
                state.wakers.len() - 1
            })
        });
        std::mem::swap(&mut state.wakers[place], &mut waker);
        Poll::Pending
    }
}

impl<V> Drop for Ended<'_, V> {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let mut state = self.signal.state.lock();
        let waker = state.wakers.get_mut(place).and_then(Option::take);
        state.free.push(place);
        drop((state, waker));
    }
}
