//! Counts requests where a cache's own lookup cannot: an object that is found may be stale.

use std::hash::Hash;

use equivalent::Equivalent;

use super::Engine;
use super::life::time_left;
use super::object::Object;
use crate::estimator::{Event, EventKind};
use crate::shard::NEVER;
use crate::store::{Locked, lookup};
use crate::telemetry::Monitored;

impl<K: Hash + Eq> Engine<K> {
    /// Counts a request, and returns the size of the object if it is held and fresh. `new_size` is
    /// what a stale object would be missed for, if that is known.
    pub(super) fn look_up<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: u64,
        key: &Q,
        new_size: Option<u64>,
    ) -> Option<u64> {
        let (store, now) = (self.cache.store(), self.now());
        if now == 0 {
            return lookup::get(store, hash, key).map(|object| object.size);
        }
        let mut shard = store.lock(hash);
        let Some(slot) = shard.find(hash, key) else {
            let vacancy = shard.vacancy(hash);
            let request = lookup::Request::miss(&mut shard, &vacancy, now);
            drop(shard);
            request.report(store);
            return None;
        };
        let Object { size, expires, .. } = shard.entry(slot).value;
        let is_fresh = now < expires;
        let counted = new_size.filter(|_| !is_fresh).unwrap_or(size);
        self.count_found(shard, hash, Some(slot), counted, is_fresh);
        is_fresh.then_some(size)
    }

    /// Counts a request for an object that the store has, and releases its shard. There is no slot
    /// if the engine has given the object up already.
    pub(super) fn count_found(
        &self,
        mut shard: Locked<K, Object>,
        hash: u64,
        slot: Option<u32>,
        size: u64,
        is_fresh: bool,
    ) {
        let (gauges, now) = (shard.gauges(), self.now());
        let (count, total) = match is_fresh {
            true => (gauges.hits.count.count(), &gauges.hits.weight),
            false => (gauges.misses.count(), &gauges.weight_missed),
        };
        total.add(size);
        let mut expires = NEVER;
        if let Some(slot) = slot {
            shard.hit(hash, slot, count);
            if !is_fresh {
                let object = shard.value_mut(slot);
                (object.expires, object.was_missed) = (now, true);
            }
            expires = shard.entry(slot).value.expires;
        }
        drop(shard);
        // The model learns the size of a stale object's successor from the write that follows.
        let event = match is_fresh {
            true => Event::new(hash, EventKind::Served, size),
            false => Event::new(hash, EventKind::Missed, 0),
        };
        self.report(Event { now, to_live: time_left(expires, now), ..event }, count);
    }

    /// Hands a request to the monitor, with the shard's count of the hits or of the misses. The
    /// caller holds no lock.
    pub(super) fn report(&self, event: Event, count: u64) {
        let status = &**self.cache.store().status();
        let monitor = status.monitor();
        if monitor.wants(event.hash, count) || monitor.wants_heavy(event.hash, event.weight) {
            monitor.observe(status, event, count);
        }
    }
}
