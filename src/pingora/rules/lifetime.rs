//! How long a response is fresh, and how old it is when it arrives (RFC 9111, 4.2).

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED};
use pingora_http::ResponseHeader;

use super::directives::Directives;
use super::fields;

/// RFC 9110, 15.1.
const HEURISTICALLY_CACHEABLE: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// The share of the time since `Last-Modified` that RFC 9111, 4.2.2 suggests.
const HEURISTIC_DIVISOR: u32 = 10;
/// Bounds what the origin did not ask for: a heuristic lifetime, and the use of stale copies.
pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn date(headers: &HeaderMap) -> SystemTime {
    fields::date(headers, DATE).unwrap_or_else(SystemTime::now)
}

/// The lifetime that the origin gives, by RFC 9111, 4.2.1. `no-cache` makes it zero.
pub(super) fn stated(headers: &HeaderMap, control: &Directives) -> Option<Duration> {
    let expires = || {
        let is_given = headers.contains_key(EXPIRES) && !control.are_targeted();
        let time = is_given.then(|| fields::date(headers, EXPIRES))?;
        Some(time.and_then(|time| time.duration_since(date(headers)).ok()).unwrap_or_default())
    };
    let lifetime = control.seconds("s-maxage").or(control.seconds("max-age")).or_else(expires)?;
    Some(if control.has_bare("no-cache") { Duration::ZERO } else { lifetime })
}

/// The stated lifetime, or else the default or a guess. `None` if there is nothing to go by.
pub(super) fn of(
    response: &ResponseHeader,
    control: &Directives,
    default: Option<Duration>,
) -> Option<Duration> {
    let headers = &response.headers;
    let may_guess =
        control.has("public") || HEURISTICALLY_CACHEABLE.contains(&response.status.as_u16());
    match stated(headers, control) {
        Some(lifetime) => Some(lifetime),
        None if !may_guess => None,
        None if control.has_bare("no-cache") => Some(Duration::ZERO),
        None if default.is_some() => default.map(|lifetime| lifetime.min(fields::LONGEST)),
        None => {
            let unchanged = date(headers).duration_since(fields::date(headers, LAST_MODIFIED)?);
            Some((unchanged.unwrap_or_default() / HEURISTIC_DIVISOR).min(DAY))
        }
    }
}

/// RFC 9111, 4.2.3 and 5.1.
pub(super) fn initial_age(headers: &HeaderMap, sent: SystemTime) -> Duration {
    // A date is rounded down to a second, so the time since then is too.
    let apparent = Duration::from_secs(date(headers).elapsed().unwrap_or_default().as_secs());
    let claimed = fields::list(headers, AGE).next().and_then(fields::seconds).unwrap_or_default();
    apparent.max(claimed + sent.elapsed().unwrap_or_default())
}
