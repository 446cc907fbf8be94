//! The keys whose values are thought to take longer than the timeout to arrive.
//!
//! Such a reply holds up the pings behind it, which costs a session and its copies. So the key is
//! read on a connection of its own from then on, until it has once come in time.

use std::collections::VecDeque;
use std::time::Instant;

use parking_lot::Mutex;

use super::error::Error;
use super::key::Key;

/// Each may have a connection open.
pub(super) const MOST_SLOW_KEYS: usize = 32;

/// Why a key's last read failed, and when.
type Failure = Option<(Error, Instant)>;

#[derive(Default)]
pub(super) struct SlowKeys(Mutex<VecDeque<(Key, Failure)>>);

impl SlowKeys {
    /// Whether the key is slow. If it has failed since the caller `asked`, that error is shared.
    pub(super) fn check(&self, key: &[u8], asked: Instant) -> Result<bool, Error> {
        match self.0.lock().iter().find(|(slow, _)| **slow == *key) {
            Some((_, Some((error, failed)))) if asked < *failed => Err(error.clone()),
            found => Ok(found.is_some()),
        }
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.0.lock().iter().any(|(slow, _)| **slow == *key)
    }

    pub(super) fn insert(&self, key: &[u8], error: Option<&Error>) {
        let mut keys = self.0.lock();
        keys.retain(|(slow, _)| **slow != *key);
        keys.truncate(MOST_SLOW_KEYS - 1);
        keys.push_front((Key::new(key), error.map(|error| (error.clone(), Instant::now()))));
    }

    pub(super) fn remove(&self, key: &[u8]) {
        self.0.lock().retain(|(slow, _)| **slow != *key);
    }
}
