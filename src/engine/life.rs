//! When an engine's objects expire. Times are nanoseconds on its cache's clock.
//!
//! A deadline is part of the value, so the shards never sweep an expired object out. The store
//! keeps such an object, to validate it or to serve it in an outage, and so it must keep its room.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use crate::shard::NEVER;
use crate::store::nanoseconds;

pub(super) fn time_left(expires: u64, now: u64) -> u64 {
    if expires == NEVER { NEVER } else { expires.saturating_sub(now) }
}

impl<K> Engine<K> {
    /// The time, or 0 if no object has had a lifetime.
    pub(super) fn now(&self) -> u64 {
        if self.has_lives.load(Relaxed) { self.cache.store().status().clock().now() } else { 0 }
    }

    /// The deadline of an object that is fetched now.
    pub(crate) fn deadline_after(&self, ttl: Duration) -> u64 {
        let ttl = nanoseconds(ttl);
        if ttl == NEVER {
            return NEVER;
        }
        if !self.has_lives.load(Relaxed) {
            self.has_lives.store(true, Relaxed);
        }
        self.now().saturating_add(ttl)
    }
}
