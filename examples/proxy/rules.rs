//! What HTTP lets a shared cache store and reuse.

use std::time::{Duration, SystemTime};

use http::header::{AGE, AUTHORIZATION, CONTENT_LENGTH, HOST, SET_COOKIE, UPGRADE, VARY};
use http::{HeaderMap, HeaderName};
use pingora_cache::cache_control::{CacheControl, InterpretCacheControl};
use pingora_cache::key::HashBinary;
use pingora_cache::{
    CacheKey, CacheMeta, CacheMetaDefaults, NoCacheReason, RespCacheable, VarianceBuilder, filters,
};
use pingora_http::{RequestHeader, ResponseHeader};

/// Nothing is stored unless the origin gives it a lifetime.
const DEFAULTS: CacheMetaDefaults = CacheMetaDefaults::new(|_| None, 0, 0);
/// No server error is among them, whatever lifetime it claims.
const STORED_STATUSES: [u16; 10] = [200, 203, 204, 300, 301, 302, 307, 308, 404, 410];

pub fn may_use_cache(request: &RequestHeader) -> bool {
    filters::request_cacheable(request)
        && !request.headers.contains_key(AUTHORIZATION)
        && !request.headers.contains_key(UPGRADE)
        && !CacheControl::from_req_headers(request).is_some_and(|control| control.no_store())
}

/// Whether the client insists on something fresher than this.
pub fn wants_fresher(request: &RequestHeader, stored: &CacheMeta) -> bool {
    CacheControl::from_req_headers(request).is_some_and(|control| {
        let limit = control.max_age().ok().flatten().map(|limit| Duration::from_secs(limit.into()));
        control.no_cache() || limit.is_some_and(|limit| stored.age() >= limit)
    })
}

pub fn key(request: &RequestHeader) -> CacheKey {
    let host = request.headers.get(HOST).map_or(&[][..], |host| host.as_bytes());
    // Neither part can hold a newline, so no two requests run together into one key.
    CacheKey::new([&host.to_ascii_lowercase(), request.raw_path()].join(&b'\n'), "")
}

pub fn cacheable(response: &ResponseHeader, largest: usize) -> RespCacheable {
    let headers = &response.headers;
    if number(headers, CONTENT_LENGTH).is_some_and(|length| length > largest as u64) {
        return RespCacheable::Uncacheable(NoCacheReason::ResponseTooLarge);
    }
    if !STORED_STATUSES.contains(&response.status.as_u16())
        || headers.contains_key(SET_COOKIE)
        || varies_by(headers).any(|name| name == "*")
    {
        return RespCacheable::Uncacheable(NoCacheReason::OriginNotCache);
    }
    let control = CacheControl::from_resp_headers(response);
    let mut verdict = filters::resp_cacheable(control.as_ref(), response.clone(), false, &DEFAULTS);
    // The time that it has spent in other caches is part of its lifetime.
    if let RespCacheable::Cacheable(meta) = &mut verdict
        && let Some(age) = number(headers, AGE).map(Duration::from_secs)
    {
        let earlier = |time: SystemTime| {
            time.checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH)
        };
        meta.set_epoch_override(earlier(meta.created()));
        if control.is_some_and(|control| control.fresh_duration().is_some()) {
            meta.expire_at(earlier(meta.fresh_until()));
        }
    }
    verdict
}

/// A digest of the request's headers that the response varies by.
pub fn variance(stored: &CacheMeta, request: &RequestHeader) -> Option<HashBinary> {
    let mut variance = VarianceBuilder::new();
    for name in varies_by(stored.headers()) {
        // Each value ends in a newline, so that an empty header differs from none.
        let values = request.headers.get_all(name.as_str()).iter();
        let value = values.flat_map(|value| [value.as_bytes(), b"\n"].concat()).collect();
        variance.add_owned_name_value(name, value);
    }
    variance.finalize()
}

fn varies_by(headers: &HeaderMap) -> impl Iterator<Item = String> {
    let names = headers.get_all(VARY).iter().flat_map(|list| list.as_bytes().split(|&b| b == b','));
    names
        .map(|name| String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase())
        .filter(|name| !name.is_empty())
}

fn number(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}
