//! The proxy's part in each phase of a request.

use std::net::SocketAddr;
use std::time::Duration;

use async_trait::async_trait;
use checache::pingora::{Manager, count_once};
use pingora_cache::eviction::{EvictionManager, simple_lru};
use pingora_cache::key::HashBinary;
use pingora_cache::lock::{CacheKeyLockImpl, CacheLock};
use pingora_cache::{
    CacheEntryKeyRef, CacheKey, CacheMeta, ForcedFreshness, HitHandler, RespCacheable,
};
use pingora_core::upstreams::peer::HttpPeer;
use pingora_error::Result;
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{ProxyHttp, Session};

use crate::store::Store;
use crate::{forever, rules};

/// How long requests wait for another's fetch of the same object.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest silence of the origin.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Evictor {
    Ours(&'static Manager),
    /// Exact LRU, to compare with.
    Pingora(&'static simple_lru::Manager),
}

pub struct Proxy {
    upstream: SocketAddr,
    capacity: usize,
    evictor: Evictor,
    store: &'static Store,
    lock: &'static CacheKeyLockImpl,
}

impl Proxy {
    pub fn new(upstream: SocketAddr, capacity: usize, evictor: Evictor) -> Self {
        let (store, lock) = (forever(Store::new(capacity)), forever(CacheLock::new(LOCK_TIMEOUT)));
        Self { upstream, capacity, evictor, store, lock }
    }

    /// Drops a URL's object. Pingora takes its other variants for invalid once the first is gone.
    fn invalidate(&self, request: &RequestHeader) {
        let key = rules::key(request).to_compact();
        self.store.remove(&key);
        match self.evictor {
            Evictor::Ours(manager) => manager.remove(CacheEntryKeyRef::KeyOnly(&key)),
            Evictor::Pingora(lru) => lru.remove(CacheEntryKeyRef::KeyOnly(&key)),
        }
    }
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = ();

    fn new_ctx(&self) {}

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> Result<Box<HttpPeer>> {
        let mut peer = HttpPeer::new(self.upstream, false, String::new());
        peer.options.connection_timeout = Some(CONNECT_TIMEOUT);
        peer.options.read_timeout = Some(TRANSFER_TIMEOUT);
        peer.options.write_timeout = Some(TRANSFER_TIMEOUT);
        Ok(Box::new(peer))
    }

    fn request_cache_filter(&self, session: &mut Session, _: &mut ()) -> Result<()> {
        if rules::may_use_cache(session.req_header()) {
            let (cache, lock) = (&mut session.cache, Some(self.lock));
            match self.evictor {
                Evictor::Ours(manager) => manager.enable(cache, self.store, lock),
                Evictor::Pingora(lru) => cache.enable(self.store, Some(lru), None, lock, None),
            }
        }
        Ok(())
    }

    fn cache_key_callback(&self, session: &Session, _: &mut ()) -> Result<CacheKey> {
        Ok(rules::key(session.req_header()))
    }

    async fn cache_hit_filter(
        &self,
        session: &mut Session,
        meta: &CacheMeta,
        hit: &mut HitHandler,
        _is_fresh: bool,
        _: &mut (),
    ) -> Result<Option<ForcedFreshness>> {
        if let Evictor::Ours(_) = self.evictor {
            count_once(&session.cache, hit);
        }
        Ok(rules::wants_fresher(session.req_header(), meta)
            .then_some(ForcedFreshness::ForceExpired))
    }

    fn response_cache_filter(
        &self,
        _: &Session,
        response: &ResponseHeader,
        _: &mut (),
    ) -> Result<RespCacheable> {
        Ok(rules::cacheable(response, self.capacity))
    }

    fn cache_vary_filter(
        &self,
        meta: &CacheMeta,
        _: &mut (),
        request: &RequestHeader,
    ) -> Option<HashBinary> {
        rules::variance(meta, request)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        _: &mut (),
    ) -> Result<()> {
        let succeeded = response.status.is_success() || response.status.is_redirection();
        if succeeded && !session.req_header().method.is_safe() {
            self.invalidate(session.req_header());
        }
        response
            .insert_header("X-Cache", if session.cache.upstream_used() { "MISS" } else { "HIT" })
    }
}
