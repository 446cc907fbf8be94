//! The traffic that a pool's members have reported since its last review of their shares. The pool
//! goes by the sum to decide when the next review is needed.

use crate::tuner::turnovers;

/// The requests and misses since the last review, and the entries held, of one member or of all.
#[derive(Clone, Copy, Default)]
pub(super) struct Activity {
    pub(super) requests: u64,
    pub(super) misses: u64,
    pub(super) entries: u64,
}

impl Activity {
    /// Replaces one member's part of this sum, which was `old`, by `new`.
    pub(super) fn replace(&mut self, old: Self, new: Self) {
        self.requests = self.requests - old.requests + new.requests;
        self.misses = self.misses - old.misses + new.misses;
        self.entries = self.entries - old.entries + new.entries;
    }

    pub(super) fn turnovers(self) -> f64 {
        turnovers(self.misses as f64, self.requests as f64, self.entries.max(1) as f64)
    }
}
