//! The thread that does a monitor's work in place of the callers, if there is one.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;

#[derive(Default)]
pub(crate) struct Background {
    /// With the process that it runs in.
    thread: OnceLock<(Thread, u32)>,
    is_known_lost: AtomicBool,
}

impl Background {
    /// The thread must call `Monitor::work` whenever it is unparked.
    pub(crate) fn set(&self, thread: Thread) {
        self.thread.get_or_init(|| (thread, std::process::id()));
    }

    /// Whether there is such a thread, as far as is known.
    pub(super) fn exists(&self) -> bool {
        self.thread.get().is_some() && !self.is_known_lost.load(Relaxed)
    }

    /// Whether this process is a fork, which has no copy of the thread. It asks the system.
    pub(crate) fn is_lost(&self) -> bool {
        self.thread.get().is_some_and(|(_, process)| *process != std::process::id())
    }

    /// Returns whether there was a thread to wake.
    pub(super) fn wake(&self) -> bool {
        if self.exists() && self.is_lost() {
            self.is_known_lost.store(true, Relaxed);
        }
        self.thread.get().filter(|_| self.exists()).map(|(thread, _)| thread.unpark()).is_some()
    }
}
