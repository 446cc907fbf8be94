//! What keeps one user's response from another, where RFC 9111 would allow the sharing.
//!
//! A response to a request with credentials is shared only if the origin gave it a lifetime above
//! zero, and nothing that a client sends can widen that. Three checks make up the rule:
//!
//! - [`may_store`] keeps every other such response out of the store. So no validation, range or
//!   request for a stale copy can reach it.
//! - [`unasked_grace`] gives such a response no time past its lifetime but what the origin names.
//!   A client's `max-stale` and `stale-if-error` hold only within that time.
//! - [`may_reuse`] judges a stored response again for each request. A request with credentials gets
//!   only what it could have stored itself, since origins often forget `Vary: Cookie`.

use std::time::Duration;

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};
use pingora_http::RequestHeader;

use super::directives::{self, Directives};
use super::lifetime::{self, DAY};

/// Whether the origin may tell who is asking.
fn has_credentials(request: &RequestHeader) -> bool {
    request.headers.contains_key(COOKIE) || request.headers.contains_key(AUTHORIZATION)
}

/// Whether the origin says, beyond doubt, that others may have the response for some time.
fn is_for_everyone(request: &RequestHeader, response: &HeaderMap) -> bool {
    let control = Directives::of_response(response);
    lifetime::stated(response, &control).is_some_and(|lifetime| !lifetime.is_zero())
        && !control.has("private")
        && !control.contradict_their_lifetime()
        && (control.allow_sharing() || !request.headers.contains_key(AUTHORIZATION))
}

/// `is_fresh` is whether the response arrived within its lifetime.
pub(super) fn may_store(request: &RequestHeader, response: &HeaderMap, is_fresh: bool) -> bool {
    !directives::garble_a_ban(response)
        && (!has_credentials(request) || is_fresh && is_for_everyone(request, response))
}

/// For how long past its lifetime a response may be served, if the origin has not said.
pub(super) fn unasked_grace(request: &RequestHeader, lifetime: Duration) -> Duration {
    if has_credentials(request) || lifetime.is_zero() { Duration::ZERO } else { DAY }
}

/// The store may have been filled by an earlier release, which let a garbled `private` through.
pub(super) fn may_reuse(request: &RequestHeader, stored: &HeaderMap) -> bool {
    may_store(request, stored, true)
}
