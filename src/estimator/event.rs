//! What a cache tells the estimator: an event for each request, write or removal of a sampled key.
//! An event has the key's hash, and never the key or its value.

use crate::shard::NEVER;

/// What happened to a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum EventKind {
    /// A request whose value was at hand, so that any setting could have stored it at once.
    #[default]
    Served,
    /// A request that found no value. An insert may follow.
    Missed,
    /// A miss and the insert that followed it, taken together.
    Filled,
    /// A write, which each setting may admit or refuse.
    Insert,
    /// An insert that bypasses admission.
    Forced,
    /// The key was removed. Expiry is no event, since each setting loads its values at its own
    /// times.
    Gone,
}

impl EventKind {
    pub(crate) fn is_request(self) -> bool {
        matches!(self, Self::Served | Self::Missed | Self::Filled)
    }

    /// Whether the event comes with a value, so that a setting that lacks the key can store it.
    pub(super) fn has_value(self) -> bool {
        !matches!(self, Self::Missed | Self::Gone)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Event {
    pub(crate) hash: u64,
    pub(crate) kind: EventKind,
    /// The value's weight, or 0 if it is not known.
    pub(crate) weight: u64,
    /// What missing the key costs, in the unit of the objective `LoadTime`. 0 if not known.
    pub(crate) cost: f32,
    /// The cache's clock in nanoseconds, or 0 if nothing expires.
    pub(crate) now: u64,
    /// The value's time to live in nanoseconds, or [`NEVER`]. For a value that was served, it may
    /// be only the time that is left.
    pub(crate) to_live: u64,
}

impl Event {
    /// An event in a cache with no expiry and no costs.
    #[inline]
    pub(crate) fn new(hash: u64, kind: EventKind, weight: u64) -> Self {
        Self { hash, kind, weight, cost: 0.0, now: 0, to_live: NEVER }
    }

    /// Whether this is the insert for the miss in `earlier`.
    pub(super) fn fills(&self, earlier: &Self) -> bool {
        (earlier.kind, self.kind, self.hash) == (EventKind::Missed, EventKind::Insert, earlier.hash)
    }
}
