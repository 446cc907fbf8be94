//! A look at one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use crate::shard::NEVER;

/// What a cache knows of an entry. See [`Cache::peek_info`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryInfo {
    weight: u64,
    time_left: Option<Duration>,
}

impl EntryInfo {
    /// What the weigher said of it, or 1.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// How long it lives if it is not requested or written again. `None` if it does not expire.
    pub fn time_left(&self) -> Option<Duration> {
        self.time_left
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The weight and the remaining life of a key's entry. Like [`peek`](Self::peek), it is no request.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let tokens = checache::Cache::new(100);
    /// tokens.insert_with_ttl("token", 7, Duration::from_secs(60));
    /// let info = tokens.peek_info("token").unwrap();
    /// assert!(info.weight() == 1 && info.time_left() <= Some(Duration::from_secs(60)));
    /// ```
    pub fn peek_info<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<EntryInfo> {
        let hash = self.hash(key);
        let shard = self.store.read(hash);
        let (slot, now) = (shard.find(hash, key)?, self.store.now());
        let (weight, expiry) = (shard.declared(shard.weight_of(slot)), shard.deadline(slot).expiry);
        let time_left = (expiry != NEVER).then(|| Duration::from_nanos(expiry.saturating_sub(now)));
        (now < expiry).then_some(EntryInfo { weight, time_left })
    }
}
