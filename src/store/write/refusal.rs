//! The bookkeeping for a write whose value is not stored: the listener, the counters and the
//! estimator's events.

use super::Write;
use crate::estimator::{Event, EventKind};
use crate::shard::Metadata;
use crate::store::{Locked, Store, lookup};
use crate::telemetry::Cause;

impl<K, V> Write<K, V> {
    /// Marks the key and the value to be given to the listener, if it wants refused values.
    #[inline]
    pub(crate) fn refuse(&mut self, store: &Store<K, V>) {
        if store.listener().hears_refusals() {
            self.cause = Some(Cause::Refused);
        }
    }
}

impl<K: Eq, V> Write<K, V> {
    /// Refuses and counts the value of a load or an update that has become stale, for example
    /// because its key was written or removed meanwhile. `follows_a_miss` is false for a refresh
    /// and an update.
    #[cold]
    pub(crate) fn refuse_as_outdated(&mut self, shard: &Locked<K, V>, follows_a_miss: bool) {
        let (store, hash, Metadata { weight, now, .. }) = (shard.store(), self.hash, self.metadata);
        // If the key has a newer value, the write of that value has accounted for the miss.
        if follows_a_miss && lookup::peek(store, shard, hash, self.key()).is_none() {
            if shard.is_weighted() {
                shard.gauges().weight_missed.add(shard.declared(weight));
            }
            // The estimator learns the weight of the miss, and then that no policy could have kept
            // the value.
            if store.status().follows(hash, weight) {
                self.deferred.report(Event { now, ..Event::new(hash, EventKind::Insert, weight) });
                self.deferred.report(Event::new(hash, EventKind::Gone, weight));
            }
        }
        shard.gauges().outdated.count();
        self.refuse(store);
    }
}
