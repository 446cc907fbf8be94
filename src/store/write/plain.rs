//! The common write, in a cache with no [extras](Store::has_extras): the value takes the place of its
//! key's old one, or in a full cache that of one victim.
//!
//! It does what a [`Write`](super::Write) would, in half the instructions.

use crate::estimator::{Event, Kind};
use crate::shard::{Metadata, Part};
use crate::store::{Locked, Store, room};
use crate::telemetry::{Cause, Monitored};

/// A value that is in its place, with what is left to do once the lock is released.
#[must_use]
pub(crate) struct Exchange<K, V> {
    hash: u64,
    /// The shard's count of admissions.
    count: u64,
    departure: (K, V, Cause),
}

impl<K: Eq, V> Exchange<K, V> {
    /// Takes the pair, unless this is not the common case. Then it changes nothing.
    #[inline(always)]
    pub(crate) fn make(
        shard: &mut Locked<K, V>,
        hash: u64,
        pair: &mut Option<(K, V)>,
    ) -> Option<Self> {
        let (store, gauges) = (shard.store(), shard.gauges());
        if store.has_extras() {
            return None;
        }
        let departure = match shard.probe(hash, &pair.as_ref()?.0) {
            Ok((slot, _)) => {
                let (key, value) =
                    shard.replace(slot, pair.take()?, &Metadata::PLAIN, gauges.admissions.get());
                (key, value, Cause::Replaced)
            }
            Err(vacancy) => {
                if !(shard.always_exchanges()
                    && store.status().budget().is_used_up()
                    && room::is_long(shard))
                {
                    return None;
                }
                let part = if shard.qualifies(&vacancy, 1) { Part::Main } else { Part::Window };
                let slot = shard.victim(part, 1)?;
                let victim =
                    shard.insert(&vacancy, Some(slot), part, pair.take()?, &Metadata::PLAIN).1?;
                (victim.key, victim.value, Cause::Capacity)
            }
        };
        gauges.departures[departure.2 as usize].count();
        Some(Self { hash, count: gauges.admissions.count(), departure })
    }

    /// Tells the listener and the monitor. The caller holds no lock.
    #[inline(always)]
    pub(crate) fn finish(self, store: &Store<K, V>) {
        let (status, Self { hash, count, departure }) = (&**store.status(), self);
        if store.keeps_departures() {
            store.listener().tell(departure);
        }
        if status.monitor().wants(hash, count) {
            status.monitor().observe(status, Event::new(hash, Kind::Insert, 1), count);
        }
    }
}
