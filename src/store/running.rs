//! The loads whose code this thread is running, so that one that asks for its own key can be told.

use std::cell::RefCell;

use crate::sync::per_thread;

/// Names a pending load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub(crate) hash: u64,
    /// The address of its table, and its number there.
    pub(super) table: usize,
    pub(super) number: u64,
}

per_thread! {
    static RUNNING: RefCell<Vec<Ticket>> = RefCell::new(Vec::new());
}

/// Runs the code of these loads.
#[inline]
pub(crate) fn run<R>(tickets: &[Ticket], code: impl FnOnce() -> R) -> R {
    struct Leave(usize);
    impl Drop for Leave {
        #[inline]
        fn drop(&mut self) {
            _ = RUNNING.try_with(|running| running.borrow_mut().truncate(self.0));
        }
    }
    // A thread that is ending has no list, and is not told.
    let outer = RUNNING.try_with(|running| {
        let mut running = running.borrow_mut();
        let outer = running.len();
        running.extend_from_slice(tickets);
        outer
    });
    let _leave = Leave(outer.unwrap_or(0));
    code()
}

pub(super) fn is_running_here(ticket: Ticket) -> bool {
    RUNNING.try_with(|running| running.borrow().contains(&ticket)).unwrap_or(false)
}
