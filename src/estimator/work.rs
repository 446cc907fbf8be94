//! What each part of the tuner's work takes, in nominal nanoseconds of a server core. Work is
//! counted rather than timed, so that a replay gives the same results.

/// Passing an event through the queue and looking up its record. Every event costs this much.
pub(super) const EVENT: u32 = 90;
/// Updating a key's record in every lane.
pub(super) const STEP: u32 = 260;
/// Closing an epoch, which trims every stage to its size.
pub(super) const TRIM: u32 = 6000;
/// An event in one miniature, if the miniature stores nothing.
pub(super) const MINIATURE: u32 = 25;
/// An event in one miniature, if the miniature stores the value.
pub(super) const MINIATURE_INSERT: u32 = 200;
/// Counting a request towards the hot keys.
pub(crate) const HOT_KEY: u32 = 70;
/// Reading the cache's counters, and ending a period.
pub(crate) const REVIEW: u32 = 4000;
