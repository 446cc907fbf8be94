//! The general write, which can store any value, whether it comes from `insert`, a loader, an
//! update or an engine.
//!
//! A [`Write`] goes through three phases:
//!
//! 1. It is *prepared* under no lock: the user's hooks give its weight, cost, pin, group and time
//!    to live (`preparation`).
//! 2. It is *placed* under its shard's lock (`place`). If that shard cannot make the room, the
//!    write releases the lock to get room from a pool or from other shards, and tries again
//!    (`rare`). It may also be refused (`refusal`).
//! 3. It is *finished* under no lock: the listener and the monitor are told.
//!
//! The two commonest cases also have shorter forms, [`Exchange`] and [`Displacement`]. Tests
//! compare those with the general write, call by call.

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
use crate::estimator::{Event, EventKind};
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
    /// Refused: it is a loaded value, and its key was written or removed during the load, or the
    /// load took longer than the [`load_timeout`](crate::Builder::load_timeout).
    Outdated,
}

impl Admission {
    /// Whether the value is in the cache.
    pub fn is_stored(self) -> bool {
        self == Self::Stored
    }
}

/// A value on its way into the cache. A caller must create it before taking any lock, so that even
/// in a panic its key and value are dropped after the lock is released.
pub(crate) struct Write<K, V> {
    hash: u64,
    /// The key and value to store. After the write is placed, they hold the pair that was refused
    /// or displaced, if any.
    pub(crate) key: Option<K>,
    value: Option<V>,
    /// The cause with which the listener gets the pair that is left in `key` and `value`. If it is
    /// `None`, the pair is only dropped.
    cause: Option<Cause>,
    pub(crate) metadata: Metadata,
    is_pinned: bool,
    /// The fingerprint of the key's group, if the cache has groups.
    group: Option<u16>,
    /// Whether the write only changes the weight of an entry, and so is not counted as a write.
    pub(crate) only_resizes: bool,
    /// The old weight of an entry that is only resized, and else 0. It has been counted as written
    /// already, so only the growth is counted.
    written: u64,
    /// The part of the cache (window or main part) that the entry enters. Once this is set, the
    /// policy is not asked again whether to admit the key.
    pub(crate) part: Option<Part>,
    /// How many more times the write may ask a pool for room. Once may not be enough, since another
    /// write can take the room first.
    loans_left: u8,
    /// Whether the write took room from other shards. Most writes do if the shards are too short,
    /// so it sets off a review of their number.
    has_gathered: bool,
    /// The kind of event that the monitor gets for this write.
    kind: EventKind,
    /// The shard's count of the writes that ended as this one did, which the monitor samples by. It
    /// is 0 while there is nothing to report.
    count: u64,
    pub(crate) deferred: Deferred<K, V>,
}

impl<K, V> Write<K, V> {
    /// A write that is yet to be prepared. A load passes no key, and moves it in later from its
    /// pending record, under the lock.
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
            kind: EventKind::Insert,
            count: 0,
            deferred: Deferred::new(),
        }
    }

    /// Makes the entry enter `part` without asking the policy.
    #[inline]
    pub(crate) fn force_into(&mut self, part: Part) {
        (self.kind, self.part) = (EventKind::Forced, Some(part));
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    #[inline]
    pub(crate) fn key(&self) -> &K {
        self.key.as_ref().expect("the key is taken last")
    }

    /// Locks the key's shard. It first does any pending upkeep that bears on the room: a sweep for
    /// expired entries, an interrupted shrink, or a step towards a memory budget.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock<'a>(&mut self, store: &'a Store<K, V>) -> Locked<'a, K, V> {
        let Metadata { weight, now, .. } = self.metadata;
        if store.expiry().is_sweep_needed(now) {
            sweep::make_room(store, charge(weight), now, &mut self.deferred);
        }
        removal::resume_shrinking(store, &mut self.deferred);
        if fitting::is_needed(store) {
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

    /// Like [`Self::finish`], for a caller that has more to write. The monitor is told at once, but
    /// the listener's calls and the drop of a refused pair are added to `deferred`.
    pub(crate) fn finish_later(mut self, store: &Store<K, V>, deferred: &mut Deferred<K, V>) {
        deferred.append(self.take_deferred());
        deferred.drop_later(self.key.take(), self.value.take());
        self.report(store);
    }

    /// Takes all the work that is left, including the displaced entry. Only [`Self::report`] must
    /// still follow.
    pub(crate) fn take_deferred(&mut self) -> Deferred<K, V> {
        if let Some(displaced) = self.take_displaced() {
            // The listener gets a replaced value before the entries that were evicted to make room
            // for its replacement.
            let departures = self.deferred.departures();
            departures.insert(
                if displaced.2 == Cause::Replaced { 0 } else { departures.len() },
                displaced,
            );
        }
        std::mem::replace(&mut self.deferred, Deferred::new())
    }

    /// Tells the monitor how the write ended, unless it was abandoned, and now and then reviews the
    /// number of shards. The caller holds no lock.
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
        if resharding::is_review_needed(store, count) || self.has_gathered {
            resharding::review(store);
        }
    }
}

impl<K: Eq, V> Write<K, V> {
    /// Locks the shard and places the write. Any pending load of the key becomes stale, and its
    /// waiters will look the key up again. The caller must then finish the write.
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

    /// Places the write, provided that `stands` says it is still wanted, and else returns `None`.
    /// `stands` is called again each time that the write has released the lock and taken it back.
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
