//! The loads whose code this thread is running, so that one that asks for its own key can be told.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sync::{Finally, per_thread};

/// Names a pending load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) hash: u64,
    /// Its number in its shard.
    pub(super) number: u64,
    pub(crate) loader: LoaderId,
}

/// Names the code of one load, or that of a batch of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LoaderId {
    /// The address of that load's table, or 0 for a batch.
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

    /// Runs some of its code. A thread that is ending has no list, and is not told.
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
