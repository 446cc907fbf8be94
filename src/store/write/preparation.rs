//! What a write finds out before it takes the lock: the entry's weight, cost, pin, group and life.

use std::time::Duration;

use super::Write;
use crate::shard::{Deadline, Metadata, NEVER};
use crate::store::clock::nanoseconds;
use crate::store::{Shortening, Store};

/// What the cache's options and the user's hooks say of a value.
pub(crate) struct Prepared {
    pub(crate) metadata: Metadata,
    pub(super) is_pinned: bool,
    /// The fingerprint of its key's group, if the cache has groups.
    pub(super) group: Option<u16>,
}

impl Prepared {
    /// Runs the user's code that a write needs. The caller holds no lock, and may leave the key out only if the cache
    /// has no hooks. `chosen` is a time to live that outranks the cache's.
    #[inline(always)]
    pub(crate) fn new<K, V>(
        store: &Store<K, V>,
        key: Option<&K>,
        value: &V,
        chosen: Option<Duration>,
        shortening: impl FnOnce() -> Shortening,
    ) -> Self {
        let (mut prepared, mut lifetime) =
            (Self { metadata: Metadata::PLAIN, is_pinned: false, group: None }, chosen);
        if let Some((weigher, key)) = store.hooks().weigher.as_ref().zip(key) {
            prepared.metadata.weight = weigher(key, value);
        }
        if let Some(key) = key.filter(|_| store.has_other_hooks()) {
            (prepared.is_pinned, prepared.group, prepared.metadata.cost, lifetime) =
                ask_other_hooks(store, key, value, chosen);
        }
        if lifetime.is_some() {
            store.start_expiring();
        }
        if let now @ 1.. = store.now() {
            let expiry = store.expiry();
            let to_live = lifetime.map_or(expiry.lifetimes().to_live, nanoseconds);
            prepared.metadata.now = now;
            prepared.metadata.deadline = match chosen {
                Some(_) => expiry.chosen_deadline(now, to_live, shortening()),
                None => expiry.deadline(now, to_live, shortening()),
            };
        }
        prepared
    }
}

/// Whether an entry is pinned, its group, its cost or else 0, and its own time to live if it has one.
#[inline(never)]
fn ask_other_hooks<K, V>(
    store: &Store<K, V>,
    key: &K,
    value: &V,
    chosen: Option<Duration>,
) -> (bool, Option<u16>, f32, Option<Duration>) {
    let hooks = store.hooks();
    let is_pinned = hooks.pinned.as_ref().is_some_and(|is_pinned| is_pinned(key, value));
    let group = hooks.grouping.as_ref().map(|grouping| grouping.fingerprint(key));
    let cost = hooks.cost.as_ref().map(|cost| cost(key, value) as f32).filter(|&cost| cost >= 0.0);
    let cost = cost.map_or(0.0, |cost| cost.clamp(f32::MIN_POSITIVE, f32::MAX));
    (is_pinned, group, cost, chosen.or_else(|| hooks.lifetime.as_ref()?(key, value)))
}

impl<K, V> Write<K, V> {
    /// Prepares a write that has its key. The caller holds no lock.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, store: &Store<K, V>, chosen: Option<Duration>) {
        self.prepare_with(store, chosen, store.shortening(self.hash));
    }

    /// The same with a given jitter.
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
    pub(crate) fn adopt(&mut self, Prepared { metadata, is_pinned, group }: Prepared) {
        (self.metadata, self.is_pinned, self.group) = (metadata, is_pinned, group);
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
