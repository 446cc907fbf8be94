//! Identifies pending loads, and tracks which loaders each thread is running.
//!
//! A loader that asks for its own key would wait for itself for ever. Each thread therefore lists
//! the loaders that it is inside, so that such a call can be recognized.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sync::{Finally, per_thread};

/// Names a pending load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) hash: u64,
    /// The load's number in the shard where it started.
    pub(super) number: u64,
    pub(crate) loader: LoaderId,
}

/// Identifies the loader of one load, or the one loader of a batch of loads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LoaderId {
    /// The address of the table of pending loads where the load started, or 0 for a batch.
    pub(super) table: usize,
    pub(super) number: u64,
}

per_thread! {
    static RUNNING: RefCell<Vec<LoaderId>> = RefCell::new(Vec::new());
}

impl LoaderId {
    pub(crate) fn of_new_batch() -> Self {
        static BATCHES: AtomicU64 = AtomicU64::new(0);
        Self { table: 0, number: BATCHES.fetch_add(1, Relaxed) }
    }

    /// Runs some of this loader's code, with the loader on the thread's list. A thread that is
    /// exiting may have no list any more, and a call for the loader's own key is then not
    /// recognized.
    #[inline]
    pub(crate) fn run<R>(self, code: impl FnOnce() -> R) -> R {
        _ = RUNNING.try_with(|running| running.borrow_mut().push(self));
        let _leave = Finally((), |()| _ = RUNNING.try_with(|running| running.borrow_mut().pop()));
        code()
    }

    pub(super) fn is_running_here(self) -> bool {
        RUNNING.try_with(|running| running.borrow().contains(&self)).unwrap_or(false)
    }
}
