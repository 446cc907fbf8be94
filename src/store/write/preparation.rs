//! What a write finds out before it takes the lock: the entry's weight, cost, pin, group and
//! deadline.
//!
//! These come from the user's hooks, which must not run under a shard's lock. The result is a
//! [`Prepared`], which a general [`Write`] adopts and a `Displacement` reads directly.

use std::time::Duration;

use super::Write;
use crate::shard::{Deadline, Metadata, NEVER};
use crate::store::clock::nanoseconds;
use crate::store::{Shortening, Store, fitting};

/// What the cache's options and the user's hooks say of a value.
pub(crate) struct Prepared {
    pub(super) weight: u64,
    /// `None` unless the cache [has details](Store::has_details), or the write names a time to
    /// live.
    pub(super) details: Option<Details>,
}

/// All that is known of a value besides its weight.
#[derive(Clone, Copy)]
pub(super) struct Details {
    /// The time of the write in nanoseconds, or 0 if nothing expires.
    pub(super) now: u64,
    pub(super) deadline: Deadline,
    /// What a miss costs, or 0 if that is not known.
    cost: f32,
    is_pinned: bool,
    /// The fingerprint of the key's group, if the cache has groups.
    pub(super) group: Option<u16>,
}

impl Details {
    const NONE: Self =
        Self { now: 0, deadline: Deadline::NONE, cost: 0.0, is_pinned: false, group: None };
}

impl Prepared {
    /// Runs the user's hooks for a write, and works out its deadline. The caller holds no lock, and
    /// may leave the key out only if the cache has no hooks. `chosen` is a time to live that the
    /// call has named, which overrides the cache's. `shortening` draws the jitter.
    #[inline(always)]
    pub(crate) fn new<K, V>(
        store: &Store<K, V>,
        key: Option<&K>,
        value: &V,
        chosen: Option<Duration>,
        shortening: impl FnOnce() -> Shortening,
    ) -> Self {
        let weigher = store.hooks().weigher.as_ref().zip(key);
        let weight = weigher.map_or(1, |(weigher, key)| weigher(key, value));
        if chosen.is_none() && !store.has_details() {
            return Self { weight, details: None };
        }
        let weight = weight.saturating_add(store.status().shape().overhead);
        let (mut details, lifetime) = match key.filter(|_| store.has_other_hooks()) {
            Some(key) => ask_other_hooks(store, key, value, chosen),
            None => (Details::NONE, chosen),
        };
        if lifetime.is_some() {
            store.start_expiring();
        }
        if let now @ 1.. = store.now() {
            let expiry = store.expiry();
            let to_live = lifetime.map_or(expiry.lifetimes().to_live, nanoseconds);
            details.now = now;
            details.deadline = match chosen {
                Some(_) => expiry.chosen_deadline(now, to_live, shortening()),
                None => expiry.deadline(now, to_live, shortening()),
            };
        }
        Self { weight, details: Some(details) }
    }

    pub(super) fn details(&self) -> &Details {
        self.details.as_ref().unwrap_or(&Details::NONE)
    }

    /// Whether the write may be a [`Displacement`](super::Displacement): the cache has no pins or
    /// costs, and no sweep or step towards a memory budget is needed first. Nor may the key's shard
    /// be waiting for a sweep, since the write would find expired entries there and lock it again.
    #[inline(always)]
    pub(crate) fn may_be_short<K, V>(&self, store: &Store<K, V>, hash: u64) -> bool {
        let is_routine = |it: &Details| {
            store.has_short_writes()
                && !store.expiry().is_sweep_needed(it.now)
                && store.lock_of(hash).counters().next_sweep() > it.now
                && !fitting::is_needed(store)
        };
        self.details.as_ref().is_none_or(is_routine)
    }
}

/// Runs the hooks other than the weigher. Also returns the entry's own time to live, if it has one:
/// `chosen`, or else what the hook for lifetimes says.
#[inline(never)]
fn ask_other_hooks<K, V>(
    store: &Store<K, V>,
    key: &K,
    value: &V,
    chosen: Option<Duration>,
) -> (Details, Option<Duration>) {
    let hooks = store.hooks();
    let is_pinned = hooks.pinned.as_ref().is_some_and(|is_pinned| is_pinned(key, value));
    let group = hooks.grouping.as_ref().map(|grouping| grouping.fingerprint(key));
    let cost = hooks.cost.as_ref().map(|cost| cost(key, value) as f32).filter(|&cost| cost >= 0.0);
    let cost = cost.map_or(0.0, |cost| cost.clamp(f32::MIN_POSITIVE, f32::MAX));
    let lifetime = chosen.or_else(|| hooks.lifetime.as_ref()?(key, value));
    (Details { cost, is_pinned, group, ..Details::NONE }, lifetime)
}

impl<K, V> Write<K, V> {
    /// Prepares a write that has its key. The caller holds no lock.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, store: &Store<K, V>, chosen: Option<Duration>) {
        self.prepare_with(store, chosen, store.shortening(self.hash));
    }

    /// Like [`Self::prepare`], with a given jitter instead of a fresh draw.
    #[inline(always)]
    pub(crate) fn prepare_with(
        &mut self,
        store: &Store<K, V>,
        chosen: Option<Duration>,
        shortening: Shortening,
    ) {
        let value = self.value.as_ref().expect("a write is prepared before it is placed");
        self.adopt(Prepared::new(store, self.key.as_ref(), value, chosen, || shortening));
    }

    #[inline(always)]
    pub(crate) fn adopt(&mut self, prepared: Prepared) {
        let Details { now, deadline, cost, is_pinned, group } = *prepared.details();
        self.metadata = Metadata { weight: prepared.weight, cost, now, deadline };
        (self.is_pinned, self.group) = (is_pinned, group);
    }

    /// If a call had named a time to live for the old entry, gives a prepared write that whole time
    /// to live again, starting now.
    pub(crate) fn restart_life(&mut self, store: &Store<K, V>, old: &Deadline) {
        if let Some(chosen) = old.chosen {
            let (now, shortening) = (store.now(), store.shortening(self.hash));
            self.metadata.now = now;
            self.metadata.deadline = store.expiry().chosen_deadline(now, chosen.get(), shortening);
        }
    }

    /// Gives a prepared write the old entry's end of life and refresh time. Like any write, it
    /// restarts the time to idle.
    pub(crate) fn continue_life(&mut self, store: &Store<K, V>, old: &Deadline) {
        self.metadata.now = store.now();
        self.metadata.deadline = match store.expiry().lifetimes().to_idle {
            NEVER => *old,
            to_idle => old.after_use(self.metadata.now, to_idle),
        };
    }
}
