//! Keeps a request that waited for the cache lock from being counted twice.

use std::any::Any;

use async_trait::async_trait;
use bytes::Bytes;
use pingora_cache::storage::HandleHit;
use pingora_cache::trace::SpanHandle;
use pingora_cache::{CacheEntryId, CacheKey, CachePhase, HitHandler, HttpCache, Storage};
use pingora_error::Result;

/// Call this in `cache_hit_filter` if the cache has a lock.
///
/// A request that waits for another's fetch is reported as a miss and then, when it looks again,
/// as a hit. A manager cannot tell that the two are one request, but the request's own state can.
/// This hides the second report, and leaves every other request alone.
pub fn count_once(cache: &HttpCache, hit: &mut HitHandler) {
    if cache.admission_decision().is_some() || cache.phase() == CachePhase::Stale {
        let inner = std::mem::replace(hit, Box::new(Uncounted(None)));
        *hit = Box::new(Uncounted(Some(inner)));
    }
}

/// The storage's handler in everything but `should_count_access`. It is empty only while the two
/// change places.
struct Uncounted(Option<HitHandler>);

const FILLED: &str = "an empty wrapper is replaced at once";

impl Uncounted {
    fn get(&self) -> &HitHandler {
        self.0.as_ref().expect(FILLED)
    }

    fn get_mut(&mut self) -> &mut HitHandler {
        self.0.as_mut().expect(FILLED)
    }
}

#[async_trait]
impl HandleHit for Uncounted {
    fn should_count_access(&self) -> bool {
        false
    }

    async fn read_body(&mut self) -> Result<Option<Bytes>> {
        self.get_mut().read_body().await
    }

    async fn finish(
        self: Box<Self>,
        storage: &'static (dyn Storage + Sync),
        key: &CacheKey,
        trace: &SpanHandle,
    ) -> Result<()> {
        self.0.expect(FILLED).finish(storage, key, trace).await
    }

    fn can_seek(&self) -> bool {
        self.get().can_seek()
    }

    fn can_seek_multipart(&self) -> bool {
        self.get().can_seek_multipart()
    }

    fn seek(&mut self, start: usize, end: Option<usize>) -> Result<()> {
        self.get_mut().seek(start, end)
    }

    fn seek_multipart(&mut self, start: usize, end: Option<usize>) -> Result<()> {
        self.get_mut().seek_multipart(start, end)
    }

    fn get_eviction_weight(&self) -> usize {
        self.get().get_eviction_weight()
    }

    fn entry_id(&self) -> Option<CacheEntryId> {
        self.get().entry_id()
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync) {
        self.get().as_any()
    }

    fn as_any_mut(&mut self) -> &mut (dyn Any + Send + Sync) {
        self.get_mut().as_any_mut()
    }
}
