//! Whether a response may be stored, and how long it is fresh (RFC 9111, 3 and 4.2).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::{AGE, AUTHORIZATION, COOKIE, DATE, ETAG, EXPIRES, LAST_MODIFIED};
use http::header::{SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName};
use pingora_cache::{CacheMeta, NoCacheReason, RespCacheable};
use pingora_http::{RequestHeader, ResponseHeader};

use super::directives::Directives;
use super::{fields, updates, variance, varies_by};

/// RFC 9110, 15.1.
const HEURISTICALLY_CACHEABLE: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// They answer one client's range, condition or expectation, or RFC 6585 forbids storing them.
const NEVER_STORED: [u16; 9] = [206, 304, 412, 416, 417, 428, 429, 431, 511];
/// The share of the time since `Last-Modified` that RFC 9111, 4.2.2 suggests.
const HEURISTIC_DIVISOR: u32 = 10;
/// Bounds what the origin did not ask for: a heuristic lifetime, and stale copies while it is down.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// What to store of a response to GET, which was asked for at the time `sent`.
///
/// The result has its freshness, its age and its variance, and none of the fields that must not be
/// stored. Give it the response after [`receive`](super::receive).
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
    let date = fields::date(headers, DATE).unwrap_or(now);
    if is_personal(request) && !gives_lifetime(headers, &control) {
        return None;
    }
    let lifetime = lifetime(response, &control, date, default)?;
    let age = initial_age(headers, date, sent);

    let grace = |name, unasked| match control.seconds(name) {
        _ if control.demand_validation() => Duration::ZERO,
        None if control.forbid_stale() => Duration::ZERO,
        given => given.unwrap_or(unasked),
    };
    let updating = grace("stale-while-revalidate", Duration::ZERO);
    let failing = grace("stale-if-error", if age < lifetime { DAY } else { Duration::ZERO });
    let has_validator = headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED);
    if age >= lifetime + updating.max(failing) && !has_validator {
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
        && (control.allow_sharing() || !request.headers.contains_key(AUTHORIZATION))
        && fields::list(&response.headers, VARY).all(is_matchable)
        && !hides_vary
}

/// Whether the origin may tell who is asking.
pub(super) fn is_personal(request: &RequestHeader) -> bool {
    request.headers.contains_key(COOKIE) || request.headers.contains_key(AUTHORIZATION)
}

/// Whether the origin has said how long a response is fresh.
pub(super) fn gives_lifetime(headers: &HeaderMap, control: &Directives) -> bool {
    control.has("s-maxage")
        || control.has("max-age")
        || control.has_bare("no-cache")
        || (headers.contains_key(EXPIRES) && !control.are_targeted())
}

/// RFC 9111, 4.2.1. `None` if the response gives nothing to go by.
fn lifetime(
    response: &ResponseHeader,
    control: &Directives,
    date: SystemTime,
    default: Option<Duration>,
) -> Option<Duration> {
    let headers = &response.headers;
    let expires = || {
        let time = (headers.contains_key(EXPIRES) && !control.are_targeted())
            .then(|| fields::date(headers, EXPIRES).unwrap_or(date))?;
        Some(time.duration_since(date).unwrap_or_default())
    };
    let explicit = control.seconds("s-maxage").or(control.seconds("max-age")).or_else(expires);
    let may_guess =
        control.has("public") || HEURISTICALLY_CACHEABLE.contains(&response.status.as_u16());
    match explicit {
        None if !may_guess => None,
        _ if control.has_bare("no-cache") => Some(Duration::ZERO),
        Some(lifetime) => Some(lifetime),
        None if default.is_some() => default.map(|lifetime| lifetime.min(fields::LONGEST)),
        None => {
            let unchanged = date.duration_since(fields::date(headers, LAST_MODIFIED)?);
            Some((unchanged.unwrap_or_default() / HEURISTIC_DIVISOR).min(DAY))
        }
    }
}

/// RFC 9111, 4.2.3 and 5.1.
fn initial_age(headers: &HeaderMap, date: SystemTime, sent: SystemTime) -> Duration {
    // A date is rounded down to a second, so the time since then is too.
    let apparent = Duration::from_secs(date.elapsed().unwrap_or_default().as_secs());
    let claimed = fields::list(headers, AGE).next().and_then(fields::seconds).unwrap_or_default();
    apparent.max(claimed + sent.elapsed().unwrap_or_default())
}
