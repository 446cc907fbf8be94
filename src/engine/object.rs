//! The value that an engine's cache holds for each key: a size and a deadline. Times are
//! nanoseconds on that cache's clock.

/// All that an engine knows of an object.
#[derive(Clone, Copy)]
pub(super) struct Object {
    pub(super) size: u64,
    /// The object is stale from this time on. A request that finds it stale moves the deadline up
    /// to its own time, which is when a new lifetime would begin.
    pub(super) expires: u64,
    /// Whether a request has found it stale since it got its deadline.
    #[cfg_attr(not(feature = "pingora"), allow(dead_code))]
    pub(super) was_missed: bool,
}

impl Object {
    pub(super) fn new(size: u64, expires: u64) -> Self {
        Self { size, expires, was_missed: false }
    }
}
