//! Objects that the engine has given up, but that Pingora could not be told of yet.
//!
//! The engine never exceeds its capacity, while `access` and `load` must track objects and have no
//! way to return victims. Those wait here, still counted, for the next admission.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::key::Key;

#[derive(Default)]
pub(super) struct Surplus {
    objects: Mutex<HashMap<Key, u64>>,
    /// Both change under the lock. They spare the usual, empty case from taking it.
    len: AtomicU64,
    size: AtomicU64,
}

impl Surplus {
    pub(super) fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    pub(super) fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    pub(super) fn add(&self, victims: Vec<(Key, u64)>) {
        if victims.is_empty() {
            return;
        }
        let mut objects = self.objects.lock();
        for (key, size) in victims {
            self.size.fetch_add(size, Relaxed);
            self.size.fetch_sub(objects.insert(key, size).unwrap_or(0), Relaxed);
        }
        self.len.store(objects.len() as u64, Relaxed);
    }

    pub(super) fn contains(&self, key: &Key) -> bool {
        self.len() > 0 && self.objects.lock().contains_key(key)
    }

    pub(super) fn remove(&self, key: &Key) -> Option<u64> {
        let mut objects = (self.len() > 0).then(|| self.objects.lock())?;
        let size = objects.remove(key)?;
        self.size.fetch_sub(size, Relaxed);
        self.len.store(objects.len() as u64, Relaxed);
        Some(size)
    }

    pub(super) fn take(&self) -> Vec<(Key, u64)> {
        if self.len() == 0 {
            return Vec::new();
        }
        let mut objects = self.objects.lock();
        self.size.store(0, Relaxed);
        self.len.store(0, Relaxed);
        std::mem::take(&mut *objects).into_iter().collect()
    }

    pub(super) fn to_vec(&self) -> Vec<(Key, u64)> {
        self.objects.lock().iter().map(|(key, &size)| (key.clone(), size)).collect()
    }
}
