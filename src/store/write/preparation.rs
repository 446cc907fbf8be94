//! What a write finds out before it takes the lock: the entry's weight, cost, pin, group and life.

use std::time::Duration;

use super::Write;
use crate::shard::{Deadline, NEVER};
use crate::store::clock::nanoseconds;
use crate::store::{Shortening, Store};

impl<K, V> Write<K, V> {
    /// Runs the user's code that a write needs. The caller holds no lock. `chosen` is a time to live that
    /// outranks the cache's.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, store: &Store<K, V>, chosen: Option<Duration>) {
        self.prepare_with(store, None, chosen, store.shortening(self.hash));
    }

    /// The same with a given jitter, and with the key of a write that does not own it yet.
    #[inline(always)]
    pub(crate) fn prepare_with(
        &mut self,
        store: &Store<K, V>,
        key: Option<&K>,
        chosen: Option<Duration>,
        shortening: Shortening,
    ) {
        let lifetime = if store.has_hooks() { self.ask_hooks(store, key, chosen) } else { chosen };
        if lifetime.is_some() {
            store.start_expiring();
        }
        if let now @ 1.. = store.now() {
            let expiry = store.expiry();
            let to_live = lifetime.map_or(expiry.lifetimes().to_live, nanoseconds);
            self.metadata.now = now;
            self.metadata.deadline = match chosen {
                Some(_) => expiry.chosen_deadline(now, to_live, shortening),
                None => expiry.deadline(now, to_live, shortening),
            };
        }
    }

    /// Returns the entry's own time to live, if it has one.
    fn ask_hooks(
        &mut self,
        store: &Store<K, V>,
        key: Option<&K>,
        chosen: Option<Duration>,
    ) -> Option<Duration> {
        let (hooks, key, value) = (store.hooks(), key.or(self.key.as_ref())?, self.value.as_ref()?);
        self.metadata.weight = hooks.weigher.as_ref().map_or(1, |weigher| weigher(key, value));
        self.is_pinned = hooks.pinned.as_ref().is_some_and(|is_pinned| is_pinned(key, value));
        self.group = hooks.grouping.as_ref().map(|grouping| grouping.fingerprint(key));
        if let Some(cost) = hooks.cost.as_ref().map(|cost| cost(key, value) as f32) {
            self.metadata.cost =
                if cost >= 0.0 { cost.clamp(f32::MIN_POSITIVE, f32::MAX) } else { 0.0 };
        }
        chosen.or_else(|| hooks.lifetime.as_ref()?(key, value))
    }

    /// Gives a prepared write the whole of the time to live that was chosen for an older entry, if any was.
    pub(crate) fn restart_life(&mut self, store: &Store<K, V>, old: &Deadline) {
        if let Some(chosen) = old.chosen {
            let (now, shortening) = (store.now(), store.shortening(self.hash));
            self.metadata.now = now;
            self.metadata.deadline = store.expiry().chosen_deadline(now, chosen.get(), shortening);
        }
    }

    /// Gives a prepared write what is left of an older entry's time to live and to refresh. Like any write,
    /// it ends the idle time.
    pub(crate) fn continue_life(&mut self, store: &Store<K, V>, old: &Deadline) {
        self.metadata.now = store.now();
        self.metadata.deadline = match store.expiry().lifetimes().to_idle {
            NEVER => *old,
            to_idle => old.after_use(self.metadata.now, to_idle),
        };
    }
}
