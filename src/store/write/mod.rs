//! The general write, which can store any value, be it of `insert`, a loader, an update or an engine.
//!
//! A [`Write`] is prepared under no lock, placed under its shard's, and finished under none again. The two commonest
//! cases also have shorter forms, [`Exchange`] and [`Displacement`], which tests compare with it call by call.

mod displacement;
mod place;
mod plain;
mod preparation;
mod rare;
mod refusal;

pub(crate) use displacement::Displacement;
pub(crate) use plain::Exchange;
pub(crate) use preparation::Prepared;

use super::deferred::Deferred;
use super::locked::Locked;
use super::shards::Store;
use super::{fitting, removal, resharding, sweep};
use crate::estimator::{Event, Kind};
use crate::shard::{Metadata, Part, charge};
use crate::telemetry::{Cause, Monitored};

/// What became of an insert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Admission {
    /// The value is in the cache, for as long as it lives. One with no life at all evicts nothing.
    Stored,
    /// Refused: the cache is full, and the policy wants to see more requests for the key first.
    NotQualified,
    /// Refused: it is heavier than the whole cache. An older value of the key is gone too.
    TooHeavy,
    /// Refused: the entries that could have made room for it are pinned. An older value of the key
    /// is gone too.
    AllPinned,
    /// Refused: it is a loaded value, and its key was written or removed during the load, or the load took
    /// longer than the [`load_timeout`](crate::Builder::load_timeout).
    Outdated,
}

impl Admission {
    /// Whether the value is in the cache.
    pub fn is_stored(self) -> bool {
        self == Self::Stored
    }
}

/// A value on its way in. It is made before any guard, so that on a panic too it is dropped after them.
pub(crate) struct Write<K, V> {
    hash: u64,
    /// What is to be stored. Afterwards, what was refused or displaced.
    pub(crate) key: Option<K>,
    value: Option<V>,
    /// Why that was displaced.
    cause: Option<Cause>,
    pub(crate) metadata: Metadata,
    is_pinned: bool,
    /// The fingerprint of its key's group, if the cache has groups.
    group: Option<u16>,
    /// Whether it only changes the weight of an entry, and so counts as no write.
    only_resizes: bool,
    /// Of its weight, what had been written before.
    written: u64,
    /// The part that it enters, once it needs no more permission.
    part: Option<Part>,
    /// The times that it may still ask a pool for room, which another write can take first.
    loans_left: u8,
    /// Whether it took room from other shards, as most writes do if shards are too short.
    has_gathered: bool,
    /// What the monitor hears of it, and the shard's count of the writes that ended as it did.
    kind: Kind,
    count: u64,
    pub(crate) deferred: Deferred<K, V>,
}

impl<K, V> Write<K, V> {
    /// A load's key comes later, under the lock.
    #[inline]
    pub(crate) fn new(hash: u64, key: Option<K>, value: V) -> Self {
        Self {
            hash,
            key,
            value: Some(value),
            cause: None,
            metadata: Metadata::PLAIN,
            is_pinned: false,
            group: None,
            only_resizes: false,
            written: 0,
            part: None,
            loans_left: 4,
            has_gathered: false,
            kind: Kind::Insert,
            count: 0,
            deferred: Deferred::new(),
        }
    }

    /// Lets it bypass admission.
    #[inline]
    pub(crate) fn force_into(&mut self, part: Part) {
        (self.kind, self.part) = (Kind::Forced, Some(part));
    }

    /// Lets it in on the strength of a permission that the policy gave earlier.
    #[cfg(feature = "pingora")]
    pub(crate) fn permit(&mut self) {
        self.part = Some(Part::Main);
    }

    #[cfg(feature = "pingora")]
    pub(crate) fn only_resize(&mut self) {
        (self.only_resizes, self.part) = (true, Some(Part::Main));
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    #[inline]
    pub(crate) fn key(&self) -> &K {
        self.key.as_ref().expect("the key is taken last")
    }

    /// Locks its shard, after any upkeep that would give it room.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock<'a>(&mut self, store: &'a Store<K, V>) -> Locked<'a, K, V> {
        let Metadata { weight, now, .. } = self.metadata;
        if store.expiry().is_sweep_due(now) {
            sweep::make_room(store, charge(weight), now, &mut self.deferred);
        }
        removal::resume_shrinking(store, &mut self.deferred);
        if fitting::is_due(store) {
            fitting::step(store, &mut self.deferred);
        }
        store.lock(self.hash)
    }

    /// Tells the listener and the monitor. The caller holds no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn finish(&mut self, store: &Store<K, V>) {
        if !self.deferred.is_empty() {
            store.finish(self.take_deferred());
        } else if let Some(departure) = self.take_displaced() {
            store.listener().tell(departure);
        }
        self.report(store);
    }

    #[inline]
    fn take_displaced(&mut self) -> Option<(K, V, Cause)> {
        let cause = self.cause?;
        Some((self.key.take()?, self.value.take()?, cause))
    }

    /// Leaves the listener, and the drop of what was refused, to a caller that has more to write.
    pub(crate) fn finish_later(mut self, store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
        deferred.append(self.take_deferred());
        deferred.drop_later(self.key.take(), self.value.take());
        self.report(store);
    }

    /// All that is left to do, but to [report](Self::report).
    pub(crate) fn take_deferred(&mut self) -> Deferred<K, V> {
        if let Some(displaced) = self.take_displaced() {
            // An old value comes before those that left to make room for its replacement.
            let departures = self.deferred.departures();
            departures.insert(
                if displaced.2 == Cause::Replaced { 0 } else { departures.len() },
                displaced,
            );
        }
        std::mem::replace(&mut self.deferred, Deferred::new())
    }

    /// Tells the monitor how it ended, unless it was withdrawn, and now and then reviews the shards. The caller holds no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn report(&self, store: &Store<K, V>) {
        let (status, &Self { hash, kind, count, .. }) = (&**store.status(), self);
        let Metadata { weight, cost, now, deadline } = self.metadata;
        if (status.monitor().wants(hash, count) || status.is_heavy(hash, weight)) && count > 0 {
            let cost = if status.shape().costed { cost } else { 0.0 };
            let to_live = store.expiry().time_left(&deadline, now);
            let event = Event { hash, kind, weight, cost, now, to_live };
            status.monitor().observe(status, event, count);
        }
        if count % resharding::WRITES_PER_REVIEW == 0 || self.has_gathered {
            resharding::review(store);
        }
    }
}

impl<K: Eq, V> Write<K, V> {
    /// Places a write that outranks any pending load of its key. The caller then finishes it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(&mut self, store: &Store<K, V>) -> Admission {
        let outdate = |shard: &mut Locked<K, V>, Self { hash, key, deferred, .. }: &mut Self| {
            if let Some(key) = key.as_ref().filter(|_| !shard.pending().is_empty()) {
                shard.pending().outdate(*hash, key, Some(&mut |waiters| deferred.wake(waiters)));
            }
            true
        };
        let mut shard = self.lock(store);
        self.apply(&mut shard, outdate).expect("such a write always stands")
    }

    /// Places it, if it still `stands`. That is asked again each time that it has let go of the lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn apply(
        &mut self,
        shard: &mut Locked<K, V>,
        stands: impl Fn(&mut Locked<K, V>, &mut Self) -> bool,
    ) -> Option<Admission> {
        if !stands(shard, self) {
            return None;
        }
        let placed = self.place(shard, &mut shard.store().status().budget().credit());
        placed.map_or_else(|failure| self.recover(shard, failure, &stands), Some)
    }
}
