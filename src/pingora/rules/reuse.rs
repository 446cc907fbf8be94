//! What a request lets the cache do for it (RFC 9111, 4 and 5.2.1, and RFC 5861).

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, DATE, LAST_MODIFIED};
use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE};
use http::header::{TRANSFER_ENCODING, UPGRADE};
use http::{Method, StatusCode};
use pingora_cache::{CacheMeta, ForcedFreshness, filters};
use pingora_core::protocols::http::conditional_filter::not_modified_filter;
use pingora_error::{Error, ErrorSource, ErrorType};
use pingora_http::{RequestHeader, ResponseHeader};

use super::directives::Directives;
use super::{fields, privacy};

/// Whether to enable the cache.
///
/// Conditions that only the origin can judge go straight to it. So does a request whose key would
/// not stand for what the origin sees: one with a body, or with fields named in `Connection`.
pub fn may_use_cache(request: &RequestHeader) -> bool {
    let for_origin = [UPGRADE, IF_MATCH, IF_UNMODIFIED_SINCE, TRANSFER_ENCODING];
    let is_usual = |option: &[u8]| {
        ["close", "keep-alive", "te"].iter().any(|it| option.eq_ignore_ascii_case(it.as_bytes()))
    };
    filters::request_cacheable(request)
        && request.headers.get(CONTENT_LENGTH).is_none_or(|length| length == "0")
        && fields::list(&request.headers, CONNECTION).all(is_usual)
        && !for_origin.iter().any(|name| request.headers.contains_key(name))
        && !Directives::of_request(&request.headers).has("no-store")
}

/// Whether to use the cache lock. It only delays a request that is unlikely to take another's
/// response, or to fetch one for others.
pub fn may_wait(request: &RequestHeader) -> bool {
    let asked = Directives::of_request(&request.headers);
    request.method == Method::GET
        && !request.headers.contains_key(AUTHORIZATION)
        && !asked.has("no-cache")
        && !asked.has("only-if-cached")
        && asked.seconds("max-age") != Some(Duration::ZERO)
}

/// Whether the origin may be asked. If not, and nothing stored will do, answer 504.
pub fn may_forward(request: &RequestHeader) -> bool {
    !Directives::of_request(&request.headers).has("only-if-cached")
}

/// Where a request overrules the stored response's own freshness.
pub fn freshness_for(request: &RequestHeader, stored: &CacheMeta) -> Option<ForcedFreshness> {
    if !privacy::may_reuse(request, stored.headers()) {
        return Some(ForcedFreshness::ForceMiss);
    }
    // A copy that is fresh by its own account can still stand in if the origin is down.
    let validate = || match stored.is_fresh(SystemTime::now()) {
        true => ForcedFreshness::ForceExpiredServeStale { expired_at: None },
        false => ForcedFreshness::ForceExpired,
    };
    let asked = Directives::of_request(&request.headers);
    let (max_age, min_fresh) = (asked.seconds("max-age"), asked.seconds("min-fresh"));
    if asked.has("no-cache") || max_age.is_some_and(|limit| stored.age() >= limit) {
        return Some(validate());
    }
    let max_stale = match asked.has_bare("max-stale") {
        true => Some(Duration::MAX),
        false => asked.seconds("max-stale"),
    };
    let now = SystemTime::now();
    let needed_until = now + min_fresh.unwrap_or_default();
    let Ok(overdue) = needed_until.duration_since(stored.fresh_until()) else { return None };
    let has_grace = stored.is_fresh(now)
        || stored.serve_stale_if_error(now)
        || stored.serve_stale_while_revalidate(now);
    if max_stale.is_some_and(|limit| overdue <= limit)
        && has_grace
        && !Directives::of_response(stored.headers()).forbid_stale()
    {
        return Some(ForcedFreshness::ForceFresh);
    }
    // A client that sets any limit has said how stale a response it takes.
    max_age.or(min_fresh).or(max_stale).map(|_| validate())
}

/// Whether a stale response may stand in for this error or, with none, while it is revalidated.
///
/// An origin that cannot be reached is covered for a day, unless the response sets another limit,
/// must be revalidated or was fetched with credentials. A 500, 502, 503 or 504 is covered only under `stale-if-error`. A fresh
/// response that the client wanted validated covers them all.
pub fn may_serve_stale(request: &RequestHeader, stored: &CacheMeta, error: Option<&Error>) -> bool {
    let now = SystemTime::now();
    let is_fresh = stored.is_fresh(now);
    let Some(error) = error else { return !is_fresh && stored.serve_stale_while_revalidate(now) };
    let asked = Directives::of_request(&request.headers).seconds("stale-if-error");
    let is_wanted = match (error.etype(), asked) {
        (ErrorType::HTTPStatus(status), _) if !matches!(status, 500 | 502..=504) => false,
        _ if is_fresh => true,
        (_, Some(limit)) => now <= stored.fresh_until() + limit,
        _ if Directives::of_response(stored.headers()).has("stale-if-error") => true,
        (ErrorType::HTTPStatus(_), None) => false,
        // Not if it was stale when it arrived.
        (_, None) => stored.fresh_until() > stored.updated(),
    };
    is_wanted
        && *error.esource() == ErrorSource::Upstream
        && (is_fresh || stored.serve_stale_if_error(now))
}

/// Whether to answer a conditional request with 304 (RFC 9111, 4.3.2).
pub fn not_modified(request: &RequestHeader, response: &ResponseHeader) -> bool {
    if request.headers.contains_key(IF_NONE_MATCH) {
        let takes_any = fields::list(&request.headers, IF_NONE_MATCH).eq([b"*"]);
        return not_modified_filter(request, response)
            || (takes_any && response.status == StatusCode::OK);
    }
    fields::date(&request.headers, IF_MODIFIED_SINCE).is_some_and(|since| {
        let dated = |name| fields::date(&response.headers, name);
        let modified = dated(LAST_MODIFIED).or_else(|| dated(DATE));
        response.status == StatusCode::OK && modified.is_some_and(|time| time <= since)
    })
}
