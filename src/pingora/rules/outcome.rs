//! Telling the client what the cache did (RFC 9211).

use std::fmt::Write;
use std::time::SystemTime;

use http::{HeaderValue, StatusCode};
use pingora_cache::{CachePhase, ForcedFreshness, HttpCache, NoCacheReason};
use pingora_error::Result;
use pingora_http::{RequestHeader, ResponseHeader};

/// The bytes reserved for a member of `Cache-Status`, so that writing one seldom reallocates.
const USUAL_STATUS: usize = 64;

/// What became of one request. Feed it as the phases pass, then [`mark`](Self::mark) the response.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Why what was found would not do, if it would not.
    objection: Option<&'static str>,
    found_stale: bool,
    bypassed: bool,
    forwarded: bool,
    origin_status: Option<StatusCode>,
    stored: bool,
}

impl Outcome {
    /// In `cache_hit_filter`, with Pingora's verdict and the one that overrules it.
    pub fn found(&mut self, is_fresh: bool, forced: Option<ForcedFreshness>) {
        self.found_stale = !is_fresh;
        self.objection = if is_fresh { forced.map(|_| "request") } else { Some("stale") };
    }

    /// When a rule of the operator's keeps the request from the cache.
    pub fn bypassed(&mut self) {
        self.bypassed = true;
    }

    /// When the request leaves for the origin.
    pub fn forwarded(&mut self) {
        self.forwarded = true;
    }

    /// When the origin answers, and it is known whether the answer goes into the cache.
    pub fn answered(&mut self, status: StatusCode, stored: bool) {
        (self.origin_status, self.stored) = (Some(status), stored);
    }

    /// Whether the client was served without waiting for the origin.
    pub fn is_hit(&self) -> bool {
        !self.forwarded
    }

    /// `HIT`, `STALE` for a stale copy that was not validated, or else `MISS`.
    pub fn label(&self, cache: &HttpCache) -> &'static str {
        match cache.upstream_used() {
            true => "MISS",
            false if self.found_stale => "STALE",
            false => "HIT",
        }
    }

    /// Sets `X-Cache` to the [`label`](Self::label), and adds a member to `Cache-Status`.
    pub fn mark(
        &self,
        request: &RequestHeader,
        cache: &HttpCache,
        response: &mut ResponseHeader,
    ) -> Result<()> {
        let mut status = String::with_capacity(USUAL_STATUS);
        status += "checache";
        if self.forwarded {
            let reason = match cache.phase() {
                _ if !pingora_cache::filters::request_cacheable(request) => "method",
                _ if self.bypassed => "bypass",
                CachePhase::Disabled(NoCacheReason::NeverEnabled) => "request",
                _ => self.objection.unwrap_or_else(|| match cache.maybe_cache_key() {
                    Some(key) if key.get_variance_key().is_some() => "vary-miss",
                    _ => "uri-miss",
                }),
            };
            _ = write!(status, "; fwd={reason}");
            if let Some(origin) = self.origin_status.filter(|&origin| origin != response.status) {
                _ = write!(status, "; fwd-status={}", origin.as_u16());
            }
            status += if self.stored { "; stored" } else { "" };
        } else {
            status +=
                if cache.lock_duration().is_some() { "; fwd=miss; collapsed" } else { "; hit" };
        }
        if let Some(meta) =
            cache.maybe_cache_meta().filter(|_| self.stored || !cache.upstream_used())
        {
            _ = match meta.fresh_until().duration_since(SystemTime::now()) {
                Ok(left) => write!(status, "; ttl={}", left.as_secs()),
                Err(overdue) => write!(status, "; ttl=-{}", overdue.duration().as_secs() + 1),
            };
        }
        response.append_header("Cache-Status", status)?;
        response.insert_header("X-Cache", HeaderValue::from_static(self.label(cache)))
    }
}
