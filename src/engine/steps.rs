//! A request in smaller steps, for a store that looks keys up itself and reports what it found.

use std::hash::Hash;
use std::time::{Duration, SystemTime};

use super::life::time_left;
use super::object::Object;
use super::{Decision, Engine};
use crate::cache::snapshot::in_order;
use crate::estimator::{Event, EventKind};
use crate::policy::Setting;
use crate::shard::{NEVER, Part, charge};
use crate::store::Write;
use crate::telemetry::Monitored;

/// Two deadlines this close, in nanoseconds, are the same one read from the system's clock twice.
const SAME_DEADLINE: u64 = 100_000_000;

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
    /// No miss announced it, so the policy is not asked.
    Forced,
}

impl<K: Hash + Eq> Engine<K> {
    pub(crate) fn hash(&self, key: &impl Hash) -> u64 {
        self.cache.hash(key)
    }

    /// A time of the system's as a deadline on the engine's clock. It may have passed.
    pub(crate) fn deadline_at(&self, time: SystemTime) -> u64 {
        match time.duration_since(SystemTime::now()) {
            Ok(left) => self.deadline_after(left),
            Err(past) => {
                let now = self.deadline_after(Duration::ZERO);
                now.saturating_sub(crate::store::nanoseconds(past.duration())).max(1)
            }
        }
    }

    /// Counts a request for an object that the store lacks, and evicts nothing.
    pub(crate) fn missed(&self, hash: u64, size: Option<u64>, expires: u64) -> Gate {
        let (store, status) = (self.cache.store(), self.cache.store().status());
        let used = status.budget().used();
        let expected = charge(size.unwrap_or_else(|| used / self.len().max(1) as u64));
        let has_room = used.saturating_add(expected) <= self.capacity();
        // One of an unknown size is turned away only if the lightest would be.
        let least = size.map_or(1, charge);

        let mut shard = store.lock(hash);
        let vacancy = shard.vacancy(hash);
        shard.miss(&vacancy);
        let gauges = shard.gauges();
        let count = gauges.misses.count();
        // The miss may have resized the table.
        let vacancy = shard.vacancy(hash);
        let gate = if has_room || shard.window_takes(least) {
            Gate::Open(Pass::Undecided)
        } else if shard.qualifies(&vacancy, least) {
            Gate::Open(Pass::Qualified)
        } else {
            shard.note_full();
            Gate::Closed
        };
        drop(shard);
        self.report(Event { now: self.now(), ..Event::new(hash, EventKind::Missed, 0) }, count);
        if gate == Gate::Closed {
            self.refuse(hash, expected, expires);
        }
        gate
    }

    /// Counts an object as refused, and its size as missed. No write follows, yet the model must
    /// store the object under other settings.
    pub(crate) fn refuse(&self, hash: u64, size: u64, expires: u64) {
        let shard = self.cache.store().lock(hash);
        shard.gauges().not_qualified.count();
        shard.gauges().weight_missed.add(size);
        drop(shard);
        self.report_write(Event::new(hash, EventKind::Insert, size), self.now(), expires);
    }

    /// Tells the model of a value that was loaded at the time `now`, with no write to a shard.
    fn report_write(&self, event: Event, now: u64, expires: u64) {
        let status = self.cache.store().status();
        if status.follows(event.hash, event.weight) {
            status.report(Event { now, to_live: time_left(expires, now), ..event });
        }
    }

    /// Counts a miss on something of this size that no setting could store. The key must be one
    /// that no object has.
    pub(crate) fn pass(&self, unused_key: &K, size: u64) {
        let hash = self.hash(unused_key);
        let mut shard = self.cache.store().lock(hash);
        let vacancy = shard.vacancy(hash);
        shard.miss(&vacancy);
        shard.gauges().weight_missed.add(size);
        let count = shard.gauges().misses.count();
        drop(shard);
        self.report(Event { now: self.now(), ..Event::new(hash, EventKind::Missed, size) }, count);
    }

    /// Renews an object's place in the order of eviction. It is no request.
    pub(crate) fn touch(&self, key: &K) {
        let hash = self.hash(key);
        let mut shard = self.cache.store().lock(hash);
        if let Some(slot) = shard.find(hash, key) {
            let count = shard.gauges().misses.get();
            shard.hit(hash, slot, count);
        }
    }

    /// Whether the policy chooses its own setting.
    pub(crate) fn tunes(&self) -> bool {
        self.cache.policy().setting().is_none()
    }

    /// Counts a request for an object that the store has. A stale one is a miss that keeps its
    /// place, since it is refreshed where it stands. The engine takes on the store's deadline,
    /// unless that is [`NEVER`].
    pub(crate) fn found(&self, key: &K, size: u64, expires: u64, is_fresh: bool) {
        let (hash, now) = (self.hash(key), self.now());
        let is_news = |known: &Object| {
            expires != NEVER
                && match known.was_missed {
                    true => expires > known.expires,
                    false => expires.abs_diff(known.expires) > SAME_DEADLINE,
                }
        };
        let outdated = self.cache.peek(key).filter(is_news);
        if let Some(known) = outdated.filter(|known| known.was_missed) {
            // The store validated the object for the request that last found it stale.
            self.set_deadline(hash, key, expires, known.expires);
        }
        let shard = self.cache.store().lock(hash);
        let slot = shard.find(hash, key);
        let size = slot.map_or(size, |slot| shard.weight_of(slot));
        self.count_found(shard, hash, slot, size, is_fresh);
        if is_fresh && outdated.is_some_and(|known| !known.was_missed) {
            // Before the request, this would put the object under settings that lack it.
            self.set_deadline(hash, key, expires, now);
        }
    }

    /// Changes when an object expires. The model takes that for a write at the time `written`.
    fn set_deadline(&self, hash: u64, key: &K, expires: u64, written: u64) {
        let mut shard = self.cache.store().lock(hash);
        let Some(slot) = shard.find(hash, key) else { return };
        let size = shard.entry(slot).value.size;
        *shard.value_mut(slot) = Object::new(size, expires);
        drop(shard);
        self.report_write(Event::new(hash, EventKind::Insert, size), written, expires);
    }

    /// Changes the size of an object that is held. It is no request, admission or replacement, but
    /// the model learns the size. Returns what must leave: the object too, if it can never fit.
    pub(crate) fn reweigh(&self, key: K, size: u64) -> Vec<(K, u64)> {
        let expires = self.cache.peek(&key).map_or(NEVER, |object| object.expires);
        let mut write = Write::new(self.hash(&key), Some(key), Object::new(size, expires));
        (write.only_resizes, write.part) = (true, Some(Part::Main));
        let place = |write: &mut Write<K, Object>| {
            let mut shard = write.lock(self.cache.store());
            write.apply(&mut shard, |shard, write| shard.find(write.hash(), write.key()).is_some())
        };
        self.decide(write, expires, place).into_victims()
    }

    /// What a pass that was given without the size is worth. It holds for a light object. A heavy
    /// one is put to the policy again, unless that would toss the coin twice.
    pub(crate) fn review(&self, pass: Pass, size: u64) -> Pass {
        let is_heavy = size as f64 > Setting::LIGHT_ENTRY * self.capacity() as f64;
        let has_coin = || self.cache.store().status().monitor().setting().q() < 1.0;
        if is_heavy && !has_coin() { Pass::Undecided } else { pass }
    }

    /// Offers an object, with whatever permission it has.
    pub(crate) fn offer_with(&self, pass: Pass, key: K, size: u64, expires: u64) -> Decision<K> {
        let hash = self.hash(&key);
        if pass == Pass::Qualified {
            // A write counts its size as missed only when it asks the policy.
            self.cache.store().lock(hash).gauges().weight_missed.add(size);
        }
        self.write(hash, key, Object::new(size, expires), |write| match pass {
            Pass::Undecided => {}
            Pass::Qualified => write.part = Some(Part::Main),
            Pass::Forced => write.force_into(Part::Main),
        })
    }

    /// Counts a miss on an object that was fetched or validated, and offers it.
    pub(crate) fn fetched(&self, key: K, size: u64, expires: u64) -> Decision<K> {
        let hash = self.hash(&key);
        if let Some(known) = self.cache.peek(&key) {
            // No setting could have hit if the store would not use a fresh object.
            let now = self.deadline_after(Duration::ZERO);
            if known.expires.saturating_sub(now) > SAME_DEADLINE {
                self.set_deadline(hash, &key, now, now);
            }
            let shard = self.cache.store().lock(hash);
            let slot = shard.find(hash, &key);
            self.count_found(shard, hash, slot, size, false);
        } else {
            self.lookup(&key);
        }
        self.offer_with(Pass::Undecided, key, size, expires)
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
            Some((shard.entry(slot).key.clone(), shard.entry(slot).value.size))
        })
    }
}
