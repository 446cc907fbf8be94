//! The short form of the common write in a cache with no [extras](Store::has_extras), that is, no
//! weights, costs, pins, groups or deadlines. The value takes the place of its key's old value, or
//! in a full cache the place of one victim.
//!
//! An [`Exchange`] does what a [`Write`](super::Write) would, in fewer instructions.

use crate::estimator::{Event, EventKind};
use crate::shard::{Shard, Vacancy};
use crate::store::{Locked, Store, resharding};
use crate::telemetry::{Cause, Monitored};

/// Whether a new key of weight 1 takes the place of exactly one victim: the cache is full, and the
/// shard [always exchanges](Shard::always_exchanges).
#[inline(always)]
pub(super) fn needs_one_victim<K, V>(store: &Store<K, V>, shard: &Shard<K, V>) -> bool {
    shard.always_exchanges() && store.status().budget().is_used_up()
}

/// A write that has been placed, with what is left to do once the lock is released.
#[must_use]
pub(crate) struct Exchange<K, V> {
    hash: u64,
    /// The shard's count of admissions, including this one.
    count: u64,
    /// The old value or the victim, for the listener.
    departure: (K, V, Cause),
}

impl<K, V> Exchange<K, V> {
    /// Stores the pair. If this is not the common case, it changes nothing and gives the pair back.
    ///
    /// The caller must have seen under the lock that the cache has no extras. It also looks the key
    /// up itself, and passes the result as `found`: comparing keys may panic, and if this function
    /// owned the pair by then, the pair would be dropped under the lock.
    #[inline(always)]
    pub(crate) fn make(
        shard: &mut Locked<K, V>,
        hash: u64,
        found: Result<u32, Vacancy>,
        pair: (K, V),
    ) -> Result<Self, (K, V)> {
        let (store, gauges) = (shard.store(), shard.gauges());
        let departure = match found {
            Ok(slot) => {
                let old = shard.replace(slot, pair, None, gauges.admissions.get());
                gauges.departures[Cause::Replaced as usize].count();
                (old.0, old.1, Cause::Replaced)
            }
            Err(vacancy) => {
                if !needs_one_victim(store, shard) {
                    return Err(pair);
                }
                let (_, victim) = shard.exchange(&vacancy, pair)?;
                gauges.departures[Cause::Capacity as usize].count();
                (victim.0, victim.1, Cause::Capacity)
            }
        };
        Ok(Self { hash, count: gauges.admissions.count(), departure })
    }

    /// Tells the listener and the monitor. The caller holds no lock.
    #[inline(always)]
    pub(crate) fn finish(self, store: &Store<K, V>) {
        let (status, Self { hash, count, departure }) = (&**store.status(), self);
        if store.keeps_departures() {
            store.listener().tell(departure);
        }
        if status.monitor().wants(hash, count) {
            status.monitor().observe(status, Event::new(hash, EventKind::Insert, 1), count);
        }
        if resharding::is_review_needed(store, count) {
            resharding::review(store);
        }
    }
}
