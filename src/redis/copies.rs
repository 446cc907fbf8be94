//! The local copies, and what takes them out.
//!
//! The cache keeps the result of a load out if its key is removed meanwhile. That is all that a
//! read in flight needs. A *fill* is a load that writes its key to the server, and so causes an
//! invalidation of its own, which must not count. The server invalidates a tracked key once, and
//! then forgets it until it is read again. So between the read that found the key absent and the
//! read that follows the write, exactly one invalidation comes, whoever caused it, and the second
//! read is newer than it. A fill passes over that one. Under tracking by prefix more may come, but
//! the first is still older than the second read.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use redis::Value;

use super::cached::Cached;
use super::key::Key;
use crate::Cache;

pub(super) struct Copies {
    cache: Cache<Key, Cached>,
    /// The cache runs one load of a key at a time, so a key has at most one.
    fills: Mutex<HashMap<Vec<u8>, Pending>>,
    discarding: Mutex<()>,
}

struct Pending {
    expects_invalidation: bool,
    overtaken: Arc<tokio::sync::Mutex<bool>>,
}

/// A fill under way, until it is dropped.
pub(super) struct Fill<'a> {
    copies: &'a Copies,
    key: &'a [u8],
    overtaken: Arc<tokio::sync::Mutex<bool>>,
}

impl Copies {
    pub(super) fn new(cache: Cache<Key, Cached>) -> Self {
        Self { cache, fills: Mutex::default(), discarding: Mutex::default() }
    }

    pub(super) fn cache(&self) -> &Cache<Key, Cached> {
        &self.cache
    }

    /// Applies the body of an invalidation: a list of keys, or nil after a flush.
    pub(super) fn invalidate(&self, body: &[Value], flush: impl FnOnce()) {
        let [Value::Array(keys)] = body else { return flush() };
        for key in keys {
            let Value::BulkString(key) = key else { return flush() };
            // The first releases of Redis 6.0 announce a flush as this key (redis/redis#7463).
            if key == b"\0" {
                return flush();
            }
            // A fill that refreshes runs while the old copy is still served.
            if !self.was_expected(key) || self.cache.contains_key(&key[..]) {
                // A listener's panic must not end the task that reads the connection.
                let _ = catch_unwind(AssertUnwindSafe(|| self.cache.remove(&key[..])));
            }
        }
    }

    fn was_expected(&self, key: &[u8]) -> bool {
        let mut fills = self.fills.lock();
        fills.get_mut(key).is_some_and(|fill| std::mem::take(&mut fill.expects_invalidation))
    }

    pub(super) fn clear(&self) {
        // Each panic of a listener is for an entry that has left, so this ends.
        while catch_unwind(AssertUnwindSafe(|| self.cache.clear())).is_err() {}
    }

    /// Takes out the copies that `goes` picks, and voids every load that is under way.
    pub(super) fn remove_where(&self, goes: impl Fn(&Key, &Cached) -> bool) {
        let pass = || self.cache.retain(|key, cached| !goes(key, cached));
        while catch_unwind(AssertUnwindSafe(pass)).is_err() {}
    }

    /// Takes out a copy that is of no use to a caller. Of many who found it, only one removes the
    /// key, so that none voids the load that another has begun since.
    pub(super) fn discard(&self, key: &[u8], is_of_use: impl Fn(&Cached) -> bool) {
        let _turn = self.discarding.lock();
        if self.cache.peek(key).is_some_and(|cached| !is_of_use(&cached)) {
            self.cache.remove(key);
        }
    }

    /// Call it within the key's load, after the server said that the key is absent.
    pub(super) fn begin_fill<'a>(&'a self, key: &'a [u8], expects_invalidation: bool) -> Fill<'a> {
        let overtaken = Arc::default();
        let pending = Pending { expects_invalidation, overtaken: Arc::clone(&overtaken) };
        self.fills.lock().insert(key.to_vec(), pending);
        Fill { copies: self, key, overtaken }
    }

    /// Call it before a write. A fill of the key has then reached the server, or never will.
    pub(super) async fn overtake_fill(&self, key: &[u8]) {
        let overtaken = self.fills.lock().get(key).map(|fill| Arc::clone(&fill.overtaken));
        if let Some(overtaken) = overtaken {
            *overtaken.lock().await = true;
        }
    }
}

impl Fill<'_> {
    /// Runs `write`, unless this process has written the key since the fill began.
    pub(super) async fn unless_overtaken<T>(&self, write: impl Future<Output = T>) -> Option<T> {
        let overtaken = self.overtaken.lock().await;
        if *overtaken { None } else { Some(write.await) }
    }
}

impl Drop for Fill<'_> {
    fn drop(&mut self) {
        let mut fills = self.copies.fills.lock();
        if fills.get(self.key).is_some_and(|fill| Arc::ptr_eq(&fill.overtaken, &self.overtaken)) {
            fills.remove(self.key);
        }
    }
}
