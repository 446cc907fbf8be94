//! Whether a response may be stored, and in which form (RFC 9111, 3).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderName;
use http::header::{AGE, ETAG, LAST_MODIFIED, SET_COOKIE, VARY};
use pingora_cache::{CacheMeta, NoCacheReason, RespCacheable};
use pingora_http::{RequestHeader, ResponseHeader};

use super::directives::Directives;
use super::keys::{variance, varies_by};
use super::{fields, lifetime, privacy, updates};

/// They answer one client's range, condition or expectation, or RFC 6585 forbids storing them.
const NEVER_STORED: [u16; 9] = [206, 304, 412, 416, 417, 428, 429, 431, 511];

/// What to store of a response to GET, which was asked for at the time `sent`.
///
/// The result has its freshness, its age and its variance, and none of the fields that must not be
/// stored. Give it the response after [`receive`](super::receive).
///
/// A response to a request with `Cookie` or `Authorization` is stored only if the origin gave it a
/// lifetime above zero.
pub fn cacheable(
    request: &RequestHeader,
    response: &ResponseHeader,
    sent: SystemTime,
) -> RespCacheable {
    cacheable_with_default(request, response, sent, None)
}

/// Like [`cacheable`], with a lifetime for a response that gives none, in place of a guess.
///
/// Neither applies to a request with `Cookie` or `Authorization`, whose response may be personal.
pub fn cacheable_with_default(
    request: &RequestHeader,
    response: &ResponseHeader,
    sent: SystemTime,
    default: Option<Duration>,
) -> RespCacheable {
    let refusal = RespCacheable::Uncacheable(NoCacheReason::OriginNotCache);
    stored_form(request, response, sent, default).map_or(refusal, RespCacheable::Cacheable)
}

fn stored_form(
    request: &RequestHeader,
    response: &ResponseHeader,
    sent: SystemTime,
    default: Option<Duration>,
) -> Option<CacheMeta> {
    let (headers, now) = (&response.headers, SystemTime::now());
    let control = Directives::of_response(headers);
    if !is_permitted(request, response, &control) {
        return None;
    }
    let lifetime = lifetime::of(response, &control, default)?;
    let age = lifetime::initial_age(headers, sent);
    if !privacy::may_store(request, headers, age < lifetime) {
        return None;
    }

    let grace = |name, unasked| match control.seconds(name) {
        _ if control.demand_validation() => Duration::ZERO,
        None if control.forbid_stale() => Duration::ZERO,
        given => given.unwrap_or(unasked),
    };
    let updating = grace("stale-while-revalidate", Duration::ZERO);
    let failing = grace("stale-if-error", privacy::unasked_grace(request, lifetime));
    let asked_for = updating.max(grace("stale-if-error", Duration::ZERO));
    let has_validator = headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED);
    if age >= lifetime + asked_for && !has_validator {
        return None;
    }

    let mut kept = response.clone();
    updates::remove_all(&mut kept, control.private_fields());
    // HTTP allows it, but it would hand one user's session to the next.
    if kept.headers.contains_key(SET_COOKIE) {
        return None;
    }
    // Pingora writes it anew for each hit, and it must not outlive a validation.
    kept.remove_header(&AGE);

    // Pingora cannot store a time before 1970.
    let before_now = |time: Duration| now.checked_sub(time).unwrap_or(UNIX_EPOCH).max(UNIX_EPOCH);
    let fresh_until = match lifetime.checked_sub(age) {
        Some(left) if !left.is_zero() => now + left,
        _ => before_now(age - lifetime + Duration::from_millis(1)),
    };
    let [updating, failing] = [updating, failing].map(|time| time.as_secs() as u32);
    let mut meta = CacheMeta::new(fresh_until, now, updating, failing, kept);
    meta.set_epoch_override(before_now(age));
    if let Some(variance) = variance(&varies_by(response), request) {
        meta.set_variance(variance);
    }
    Some(meta)
}

fn is_permitted(request: &RequestHeader, response: &ResponseHeader, control: &Directives) -> bool {
    let status = response.status;
    let is_allowed = match control.has("must-understand") {
        true => status.canonical_reason().is_some(),
        false => !control.has("no-store"),
    };
    let is_matchable = |name: &[u8]| name != b"*" && HeaderName::from_bytes(name).is_ok();
    let hides_vary = control.private_fields().any(|name| name.eq_ignore_ascii_case(b"vary"));
    is_allowed
        && !status.is_informational()
        && !NEVER_STORED.contains(&status.as_u16())
        && !control.has_bare("private")
        && !Directives::of_request(&request.headers).has("no-store")
        && fields::list(&response.headers, VARY).all(is_matchable)
        && !hides_vary
}
