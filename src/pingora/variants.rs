//! The variants that hang on each URL's first one.
//!
//! Pingora reaches a variant only through the object under the URL's plain key, and takes all
//! variants for outdated once that is gone. So they must leave the store with it.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use pingora_cache::key::HashBinary;

use super::key::Key;

#[derive(Default)]
pub(super) struct Variants {
    by_url: Mutex<HashMap<HashBinary, HashSet<Key>>>,
    /// Spares traffic without `Vary` the lock.
    used: AtomicBool,
}

impl Variants {
    pub(super) fn add(&self, key: &Key) {
        if key.0.key().variance.is_some() {
            self.used.store(true, Relaxed);
            self.by_url.lock().entry(key.0.key().primary).or_default().insert(key.clone());
        }
    }

    /// Forgets an object, and returns the variants that are lost with it.
    pub(super) fn remove(&self, key: &Key) -> HashSet<Key> {
        let (url, mut lost) = (key.0.key(), HashSet::new());
        let Some(mut by_url) = self.used.load(Relaxed).then(|| self.by_url.lock()) else {
            return lost;
        };
        if let Some(variants) = by_url.get_mut(&url.primary) {
            match url.variance {
                Some(_) => _ = variants.remove(key),
                None => lost.extend(variants.extract_if(|it| it.0.key().user_tag == url.user_tag)),
            }
            if variants.is_empty() {
                by_url.remove(&url.primary);
            }
        }
        lost
    }
}
