//! Which variants of a URL may answer a request, and as which one a response is stored.
//!
//! Clients spell `Accept-Encoding` in many ways, while an origin has few codings. So a response is
//! stored as the answer to a request for just its coding, and serves every request that accepts
//! that coding. A plain response to a request that accepted gzip shows that the origin does not
//! compress the object, and takes gzip's place. Other plain responses never reach a client that
//! accepts compression. All other fields must match as [`rules::variance`] says.

use checache::pingora::rules;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderName};
use pingora_cache::key::HashBinary;
use pingora_http::{RequestHeader, ResponseHeader};

const GZIP: &str = "gzip";
/// The codings that variants are shared by, the most compact first.
const CODINGS: [&str; 4] = ["br", "zstd", GZIP, "deflate"];

/// What stands for a request's `Accept-Encoding` in a variance.
#[derive(Clone, Copy)]
enum Class {
    Coded(&'static str),
    /// It accepts none of the [`CODINGS`].
    Plain,
    /// The spelling, marked. It is for a response that fits no other class.
    Own,
    /// The spelling alone, as in the stores of earlier releases.
    Spelled,
}

fn members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().map(|line| line.to_str().unwrap_or("?"));
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|member| !member.is_empty())
}

/// Whether a request accepts a coding, if it names it (RFC 9110, 12.5.3).
fn accepts(request: &RequestHeader, coding: &str) -> Option<bool> {
    let is_positive = |weight: &str| {
        let value = weight.trim().strip_prefix(['q', 'Q']).and_then(|it| it.strip_prefix('='));
        value.and_then(|it| it.parse::<f32>().ok()).is_some_and(|value| value > 0.0)
    };
    let verdicts = members(&request.headers, ACCEPT_ENCODING).filter_map(|member| {
        let mut parts = member.split(';');
        parts.next()?.trim().eq_ignore_ascii_case(coding).then(|| parts.all(is_positive))
    });
    verdicts.reduce(|one, other| one && other)
}

/// The classes that a request shares with others.
fn shared_classes(request: &RequestHeader) -> Vec<Class> {
    // Any of them may hold a plain response.
    if accepts(request, "identity").or_else(|| accepts(request, "*")) == Some(false) {
        return Vec::new();
    }
    let accepted = CODINGS.into_iter().filter(|coding| accepts(request, coding) == Some(true));
    let classes: Vec<_> = accepted.map(Class::Coded).collect();
    if classes.is_empty() { vec![Class::Plain] } else { classes }
}

fn variance(vary: &[HeaderName], request: &RequestHeader, class: Class) -> Option<HashBinary> {
    if matches!(class, Class::Spelled) {
        return rules::variance(vary, request);
    }
    let mut selecting = RequestHeader::build_no_case("GET", b"/", Some(vary.len())).ok()?;
    for name in vary.iter().filter(|&name| name != ACCEPT_ENCODING || matches!(class, Class::Own)) {
        for value in request.headers.get_all(name) {
            selecting.append_header(name, value).ok()?;
        }
    }
    match class {
        Class::Coded(coding) => selecting.insert_header(ACCEPT_ENCODING, coding).ok()?,
        Class::Own => _ = selecting.append_header(ACCEPT_ENCODING, "(as spelled)").ok()?,
        Class::Plain | Class::Spelled => {}
    }
    rules::variance(vary, &selecting)
}

/// The variances that may answer a request for a URL that varies by these fields, the best first.
pub fn acceptable(
    vary: &[HeaderName],
    request: &RequestHeader,
) -> impl Iterator<Item = HashBinary> {
    let mut classes = Vec::new();
    if vary.contains(&ACCEPT_ENCODING) {
        classes = shared_classes(request);
        classes.push(Class::Own);
    }
    let all = classes.into_iter().chain([Class::Spelled]);
    all.filter_map(move |class| variance(vary, request, class))
}

/// The variance to store a response under. It is among those [`acceptable`] to its request.
pub fn of_response(
    vary: &[HeaderName],
    request: &RequestHeader,
    response: &ResponseHeader,
) -> Option<HashBinary> {
    if !vary.contains(&ACCEPT_ENCODING) {
        return variance(vary, request, Class::Spelled);
    }
    let codings = members(&response.headers, CONTENT_ENCODING);
    let codings: Vec<_> = codings.filter(|it| !it.eq_ignore_ascii_case("identity")).collect();
    let fits = |class: &Class| match (class, &codings[..]) {
        (Class::Coded(coding), [used]) => used.eq_ignore_ascii_case(coding),
        (Class::Coded(GZIP) | Class::Plain, []) => true,
        _ => false,
    };
    variance(vary, request, shared_classes(request).into_iter().find(fits).unwrap_or(Class::Own))
}
