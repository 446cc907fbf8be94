//! Who goes to the origin: one request for each object, and only so many with no client.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use pingora_cache::lock::{CacheKeyLockImpl, CacheLock, LockStatus, WritePermit};
use pingora_cache::{CacheKey, CacheOptionOverrides, CachePhase, HttpCache, NoCacheReason};
use pingora_proxy::Session;

use super::limits::{Limit, Limits};
use super::store::Store;

/// A holder loses the lock at this part of the longest wait. So a waiter first looks in the store
/// again, and keeps any stale copy there as its fallback, which it would not after a timeout.
const TENURE: f64 = 0.95;

pub struct Lock {
    table: CacheLock,
    tenure: Duration,
}

impl Lock {
    pub fn new(longest_wait: Duration) -> Self {
        let tenure = longest_wait.mul_f64(TENURE);
        Self { table: CacheLock::new(tenure), tenure }
    }

    /// Whether a request has used up its patience, or sat out most of a holder's tenure.
    pub fn has_timed_out(&self, cache: &HttpCache) -> bool {
        cache.phase() == CachePhase::Disabled(NoCacheReason::CacheLockTimeout)
            || cache.lock_duration().is_some_and(|waited| waited > self.tenure / 2)
    }

    /// Enables a request's cache, with the lock if it has any patience. That bounds all of its
    /// waits together, where Pingora would start anew for each holder.
    pub fn enable(
        &'static self,
        cache: &mut HttpCache,
        store: &'static Store,
        patience: Option<Duration>,
    ) {
        let mut options = CacheOptionOverrides::default();
        options.wait_timeout = patience;
        let lock = patience.map(|_| &self.table as &CacheKeyLockImpl);
        cache.enable(store, None, None, lock, Some(options));
    }
}

/// The lock on one object, on its way from a request to its background fetch.
pub struct Baton {
    lock: &'static CacheKeyLockImpl,
    key: CacheKey,
    permit: Option<WritePermit>,
}

impl Baton {
    /// `None` if the request does not hold the lock.
    pub fn take(session: &mut Session) -> Option<Self> {
        let cache = &mut session.cache;
        let (permit, lock) = cache.is_cache_lock_writer().then(|| cache.take_write_lock())?;
        Some(Self { lock, key: cache.cache_key().clone(), permit: Some(permit) })
    }
}

impl Drop for Baton {
    fn drop(&mut self) {
        if let Some(permit) = self.permit.take() {
            self.lock.release(&self.key, permit, LockStatus::Done);
        }
    }
}

static IN_BACKGROUND: AtomicU32 = AtomicU32::new(0);

/// A place among the fetches that no client waits for.
pub struct Background(());

impl Background {
    pub fn start(limits: &Limits) -> Option<Self> {
        let one_more = |count| (count < limits.max_background).then(|| count + 1);
        let taken = IN_BACKGROUND.fetch_update(Relaxed, Relaxed, one_more);
        taken.map(|_| Self(())).map_err(|_| Limit::Background.hit()).ok()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        IN_BACKGROUND.fetch_sub(1, Relaxed);
    }
}
