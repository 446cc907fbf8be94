//! What changes in a message on its way to or from the origin (RFC 9111, 3.1 to 3.3 and 4.3).

use std::time::SystemTime;

use http::header::{CACHE_CONTROL, TRANSFER_ENCODING, VARY};
use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG};
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, RANGE};
use http::{HeaderName, StatusCode};
use pingora_error::{Error, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};

use super::fields;
use super::keys::varies_by;

/// They speak of one connection, or to one proxy.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
/// They can keep a response from other users.
const OF_SHARING: [&str; 5] =
    ["cache-control", "cdn-cache-control", "expires", "set-cookie", "vary"];
/// They describe the stored bytes, which a 304 does not change.
const OF_THE_BODY: [HeaderName; 3] = [CONTENT_LENGTH, CONTENT_ENCODING, CONTENT_RANGE];

pub(super) fn remove_all<'a>(response: &mut ResponseHeader, names: impl Iterator<Item = &'a [u8]>) {
    for name in names.filter_map(|name| HeaderName::from_bytes(name).ok()) {
        response.remove_header(&name);
    }
}

/// Readies a final response from the origin: drops the fields of the connection, and makes sure
/// of a `Date` in the preferred form. Pingora frames the body anew.
///
/// It fails for a transfer coding other than `chunked`, which Pingora would pass on undecoded.
pub fn receive(response: &mut ResponseHeader) -> Result<()> {
    if response.status.is_informational() {
        return Ok(());
    }
    if response.headers.contains_key(TRANSFER_ENCODING) {
        let codings = fields::list(&response.headers, TRANSFER_ENCODING);
        let codings: Vec<_> = codings.filter(|it| !it.eq_ignore_ascii_case(b"identity")).collect();
        let is_plain =
            codings.len() < 2 && codings.iter().all(|it| it.eq_ignore_ascii_case(b"chunked"));
        if !is_plain && !matches!(response.status.as_u16(), 204 | 304) {
            let cause = "it used a transfer coding other than chunked, which was not asked for";
            return Err(Error::explain(ErrorType::InvalidHTTPHeader, cause).into_up());
        }
        response.remove_header(&CONTENT_LENGTH);
    }
    let named: Vec<_> = fields::list(&response.headers, CONNECTION).map(Vec::from).collect();
    remove_all(response, named.iter().map(Vec::as_slice));
    // What limited the sharing may just have been dropped, here and for every cache downstream.
    if named.iter().any(|name| OF_SHARING.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes())))
    {
        response.remove_header("cdn-cache-control");
        response.insert_header(CACHE_CONTROL, "no-store")?;
    }
    for name in HOP_BY_HOP {
        response.remove_header(name);
    }
    let date = fields::date(&response.headers, DATE).unwrap_or_else(SystemTime::now);
    response.insert_header(DATE, httpdate::fmt_http_date(date))
}

/// Gives a request to the origin its client's method, range and conditions back.
///
/// On a miss Pingora asks for the whole object instead, to fill the cache, however large it is and
/// whether or not it may be stored.
pub fn ask_as_the_client_did(client: &RequestHeader, upstream: &mut RequestHeader) -> Result<()> {
    upstream.set_method(client.method.clone());
    for name in [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE] {
        upstream.remove_header(&name);
        for value in client.headers.get_all(&name) {
            upstream.append_header(&name, value)?;
        }
    }
    Ok(())
}

/// A stored response with the fields of the 304 that validated it. Pingora merges only a few.
///
/// `None` if the 304 is about another representation, or has another `Vary`. Then the stored one
/// is not to be updated.
pub fn freshened(stored: &ResponseHeader, update: &ResponseHeader) -> Option<ResponseHeader> {
    fn tag(response: &ResponseHeader) -> Option<&[u8]> {
        let tag = response.headers.get(ETAG)?.as_bytes();
        Some(tag.strip_prefix(b"W/").unwrap_or(tag))
    }
    let modified = |response: &ResponseHeader| fields::date(&response.headers, LAST_MODIFIED);
    let is_another = match tag(stored).zip(tag(update)) {
        Some((old, new)) => old != new,
        None => modified(stored).zip(modified(update)).is_some_and(|(old, new)| old != new),
    };
    if is_another || (update.headers.contains_key(VARY) && varies_by(update) != varies_by(stored)) {
        return None;
    }
    let mut merged = stored.clone();
    for name in update.headers.keys().filter(|name| !OF_THE_BODY.contains(name)) {
        merged.remove_header(name);
        for value in update.headers.get_all(name) {
            merged.append_header(name, value).ok()?;
        }
    }
    Some(merged)
}

/// The header that the whole object would have, if this is one range of it with a known length.
///
/// The range is the whole object if the two have the same `Content-Length`.
pub fn completed(partial: &ResponseHeader) -> Option<ResponseHeader> {
    let range = partial.headers.get(CONTENT_RANGE)?.as_bytes().strip_prefix(b"bytes ")?;
    let length = fields::number(range.rsplit(|&byte| byte == b'/').next()?)?;
    let mut whole = (partial.status == StatusCode::PARTIAL_CONTENT).then(|| partial.clone())?;
    whole.remove_header(&CONTENT_RANGE);
    whole.set_status(StatusCode::OK).ok()?;
    whole.set_reason_phrase(None).ok()?;
    whole.insert_header(CONTENT_LENGTH, length).ok()?;
    Some(whole)
}
