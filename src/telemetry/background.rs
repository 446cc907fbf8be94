//! A handle to the optional thread that does a monitor's work in place of the callers.
//!
//! A forked process has no copy of the thread. The handle notices that when it tries to wake the
//! thread, and from then on the callers do the work.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;

#[derive(Default)]
pub(crate) struct Background {
    /// The thread, and the id of the process that it runs in.
    thread: OnceLock<(Thread, u32)>,
    /// Whether [`Self::wake`] has found that this process is a fork.
    is_known_lost: AtomicBool,
}

impl Background {
    /// Records the background thread, which must call `Monitor::work` whenever it is unparked.
    pub(crate) fn set(&self, thread: Thread) {
        self.thread.get_or_init(|| (thread, std::process::id()));
    }

    /// Whether there is a background thread. In a fork this stays true until [`Self::wake`] is
    /// called.
    pub(super) fn exists(&self) -> bool {
        self.thread.get().is_some() && !self.is_known_lost.load(Relaxed)
    }

    /// Whether this process is a fork, which has no copy of the thread. This asks the system for
    /// the process id.
    pub(crate) fn is_lost(&self) -> bool {
        self.thread.get().is_some_and(|(_, process)| *process != std::process::id())
    }

    /// Unparks the thread. Returns whether there was a thread to wake.
    pub(super) fn wake(&self) -> bool {
        if self.exists() && self.is_lost() {
            self.is_known_lost.store(true, Relaxed);
        }
        self.thread.get().filter(|_| self.exists()).map(|(thread, _)| thread.unpark()).is_some()
    }
}
