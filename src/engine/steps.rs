//! A request in smaller steps, for a store that looks keys up itself and reports what it found.

use std::hash::Hash;

use super::{Decision, Engine};
use crate::cache::in_order;
use crate::estimator::{Event, Kind};
use crate::policy::Setting;
use crate::shard::charge;
use crate::store::Write;
use crate::store::lookup::Request;
use crate::telemetry::Monitored;

/// What the policy says of a missing object before its size is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    Open(Pass),
    Closed,
}

/// How an object is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pass {
    /// The policy decides when it knows the size.
    Undecided,
    /// It has qualified, and q's coin must not be tossed again.
    Qualified,
}

impl<K: Hash + Eq> Engine<K> {
    pub(crate) fn hash(&self, key: &impl Hash) -> u64 {
        self.cache.hash(key)
    }

    /// Counts a request for an object that the store lacks, and evicts nothing.
    pub(crate) fn missed(&self, hash: u64, size: Option<u64>) -> Gate {
        let (store, status) = (self.cache.store(), self.cache.store().status());
        let used = status.budget().used();
        let expected = charge(size.unwrap_or_else(|| used / self.len().max(1) as u64));
        let has_room = used.saturating_add(expected) <= self.capacity();
        // One of an unknown size is turned away only if the lightest would be.
        let least = size.map_or(1, charge);

        let mut shard = store.lock(hash);
        let vacancy = shard.vacancy(hash);
        let (request, gauges) = (Request::miss(&mut shard, &vacancy, 0), shard.gauges());
        // The miss may have resized the table.
        let vacancy = shard.vacancy(hash);
        let gate = if has_room || shard.window_takes(least) {
            Gate::Open(Pass::Undecided)
        } else if shard.qualifies(&vacancy, least) {
            Gate::Open(Pass::Qualified)
        } else {
            shard.note_full();
            gauges.not_qualified.count();
            Gate::Closed
        };
        drop(shard);
        request.report(store);
        if gate == Gate::Closed {
            self.report_refusal(hash, expected);
        }
        gate
    }

    /// No write follows a refusal, yet the model must store the object under other settings.
    fn report_refusal(&self, hash: u64, size: u64) {
        let status = self.cache.store().status();
        if status.follows(hash, size) {
            status.report(Event::new(hash, Kind::Insert, size));
        }
    }

    /// Counts an object that [`Self::missed`] let through as refused after all.
    pub(crate) fn refuse(&self, hash: u64, size: u64) {
        self.cache.store().lock(hash).gauges().not_qualified.count();
        self.report_refusal(hash, size);
    }

    /// Whether the policy chooses its own setting.
    pub(crate) fn tunes(&self) -> bool {
        self.cache.policy().setting().is_none()
    }

    /// Counts a request for an object that the store has. A stale one is a miss that keeps its
    /// place, since it is refreshed where it stands.
    pub(crate) fn found(&self, key: &K, size: u64, fresh: bool) {
        let (store, hash) = (self.cache.store(), self.hash(key));
        let request = Request::found(&mut store.lock(hash), hash, key, size, fresh);
        if !fresh && store.status().follows(hash, size) {
            store.status().report(Event::new(hash, Kind::Gone, size));
        }
        request.report(store);
    }

    /// Changes the size of an object that is held. It is no request, admission or replacement, but
    /// the model learns the size. Returns what must leave: the object too, if it can never fit.
    pub(crate) fn reweigh(&self, key: K, size: u64) -> Vec<(K, u64)> {
        let mut write = Write::new(self.hash(&key), Some(key), size);
        write.only_resize();
        let place = |write: &mut Write<K, u64>| {
            let mut shard = write.lock(self.cache.store());
            write.apply(&mut shard, |shard, write| shard.find(write.hash(), write.key()).is_some())
        };
        self.decide(write, place).into_victims()
    }

    /// What a pass that was given without the size is worth. It holds for a light object. A heavy
    /// one is put to the policy again, unless that would toss the coin twice.
    pub(crate) fn review(&self, pass: Pass, size: u64) -> Pass {
        let is_heavy = size as f64 > Setting::LIGHT_ENTRY * self.capacity() as f64;
        let has_coin = || self.cache.store().status().monitor().setting().q() < 1.0;
        if is_heavy && !has_coin() { Pass::Undecided } else { pass }
    }

    /// Offers an object that [`Self::missed`] let through.
    pub(crate) fn offer_with(&self, pass: Pass, key: K, size: u64) -> Decision<K> {
        match pass {
            Pass::Undecided => self.offer(key, size),
            Pass::Qualified => self.write(self.hash(&key), key, size, Write::permit),
        }
    }

    /// Has a policy that tunes go on from a setting of an earlier run.
    pub(crate) fn resume(&self, setting: Setting) {
        let status = self.cache.store().status();
        status.monitor().resume(&**status, setting);
    }

    /// Every object with its size, the next victim first. Shards are merged by relative rank.
    pub(crate) fn in_order(&self) -> Vec<(K, u64)>
    where
        K: Clone,
    {
        in_order(self.cache.store(), |shard, slot| {
            Some((shard.entry(slot).key.clone(), shard.entry(slot).value))
        })
    }
}
