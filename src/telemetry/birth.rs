//! The order in which caches were built. Where caches share a name, the exporters take some of its
//! gauges from the oldest.

use std::sync::atomic::{AtomicUsize, Ordering};

/// A cache's place in the order in which caches were built. An older cache compares less.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Birth(usize);

impl Birth {
    pub(super) fn now() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}
