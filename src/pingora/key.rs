//! The engine's name for one of Pingora's objects.

use std::hash::{Hash, Hasher};

use pingora_cache::CacheEntryKey;

/// The key of a [`Manager`](super::Manager)'s engine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(pub(super) CacheEntryKey);

/// The storage's entry ID is left out. A miss does not know it yet, and the policy's history goes
/// by the hash, so all generations of an object share one history.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.key().hash(state);
    }
}
