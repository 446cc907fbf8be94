//! Takes objects out of the store: for `PURGE`, and after a request that has changed the origin.

use std::net::IpAddr;

use checache::pingora::rules;
use pingora_cache::CacheKey;
use pingora_error::Result;
use pingora_http::{RequestHeader, ResponseHeader};

use super::alarm;
use super::forwarding::Forwarding;
use super::site::Site;
use super::store::Store;

pub struct Purger {
    pub store: &'static Store,
    pub site: &'static Site,
    pub forwarding: &'static Forwarding,
    /// Whether `PURGE` is accepted.
    pub is_enabled: bool,
}

impl Purger {
    /// Drops what a response to an unsafe request has outdated, and returns whether any was stored.
    pub async fn invalidate(&self, request: &RequestHeader, response: &ResponseHeader) -> bool {
        let mut was_stored = false;
        for key in rules::invalidated(request, response) {
            for key in self.forwarding.every_key(self.site.trim(key)) {
                was_stored |= self.store.invalidate(&key).await;
            }
        }
        was_stored
    }

    /// Obeys a `PURGE`, and returns the status to answer with.
    pub async fn purge(&self, request: &RequestHeader, client: Option<IpAddr>) -> Result<u16> {
        if let Some(status) = refusal(self.is_enabled, client) {
            return Ok(status);
        }
        let mut normal = request.clone();
        rules::normalize(&mut normal, self.forwarding.is_https(request))?;
        let Some(prefix) = normal.raw_path().strip_suffix(b"*") else {
            let was_stored = self.invalidate(request, &ResponseHeader::build(200, None)?).await;
            return Ok(if was_stored { 200 } else { 404 });
        };
        // No key has a parameter that is ignored, so a prefix with one would match nothing.
        let key = CacheKey::new(prefix, "");
        if self.site.trim(key).primary_key() != prefix {
            return Ok(400);
        }
        let Err(error) = self.store.purge_prefix(prefix.into()).await else { return Ok(200) };
        alarm::STORE_WRITE.raise(format_args!("a purge will not survive a restart: {error:#}"));
        Ok(500)
    }
}

fn refusal(enabled: bool, client: Option<IpAddr>) -> Option<u16> {
    let is_local = client.is_some_and(|address| address.to_canonical().is_loopback());
    if enabled { (!is_local).then_some(403) } else { Some(405) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_loopback_may_purge() {
        let refusal = |address: &str| super::refusal(true, address.parse().ok());
        assert_eq!(["127.0.0.1", "::1", "::ffff:127.0.0.1"].map(refusal), [None; 3]);
        assert_eq!(["192.0.2.1", "::ffff:192.0.2.1", "unknown"].map(refusal), [Some(403); 3]);
    }
}
