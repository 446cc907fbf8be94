//! The normal form of a URL (RFC 9110, 4.2.3), so that its spellings share one key.

use std::borrow::Cow;

use http::header::HOST;
use pingora_error::Result;
use pingora_http::RequestHeader;
use pingora_http::authority::{RawTargetAuthority, is_http_family_scheme, raw_target_authority};

use super::fields;

/// The ports that `http` and `https` imply.
pub(super) const USUAL_PORTS: [u64; 2] = [80, 443];

/// Rewrites a request's `Host` and path to their normal form. Call it before [`key`](super::key).
///
/// The host loses its case and the scheme's usual port. The path loses dot segments and needless
/// escapes, and the query stays as it is. The origin must get the rewritten request too, or its
/// answer to one spelling could be stored for another.
pub fn normalize(request: &mut RequestHeader, is_https: bool) -> Result<()> {
    let (host, target) = host_and_target(request);
    let host = normal_host(host, USUAL_PORTS[usize::from(is_https)]);
    let is_written = request.headers.get(HOST).is_some_and(|it| it.as_bytes() == &*host);
    let host = (!is_written && !host.is_empty()).then(|| host.into_owned());
    let target = normal_target(&target);
    if *target != *request.raw_path() {
        let target = target.into_owned();
        request.set_raw_path(&target)?;
    }
    host.map_or(Ok(()), |host| request.insert_header(HOST, host))
}

/// The host, and the path with the query, also of a target in absolute form.
pub(super) fn host_and_target(request: &RequestHeader) -> (&[u8], Cow<'_, [u8]>) {
    let (named, raw) = (request.headers.get(HOST).map(|host| host.as_bytes()), request.raw_path());
    match raw_target_authority(raw) {
        RawTargetAuthority::Absolute { scheme, authority, .. } if is_http_family_scheme(scheme) => {
            let rest = &raw[(scheme.len() + "://".len() + authority.len()).min(raw.len())..];
            (
                authority,
                if rest.starts_with(b"/") { rest.into() } else { [b"/", rest].concat().into() },
            )
        }
        _ => {
            let in_uri = request.uri.authority().map(|host| host.as_str().as_bytes());
            (named.or(in_uri).unwrap_or_default(), raw.into())
        }
    }
}

pub(super) fn normal_host(host: &[u8], usual_port: u64) -> Cow<'_, [u8]> {
    let colon = host.iter().rposition(|&byte| byte == b':').filter(|_| !host.ends_with(b"]"));
    let is_usual = |port: &[u8]| port.is_empty() || fields::number(port) == Some(usual_port);
    let host = colon.filter(|&at| is_usual(&host[at + 1..])).map_or(host, |at| &host[..at]);
    match host.iter().any(u8::is_ascii_uppercase) {
        true => host.to_ascii_lowercase().into(),
        false => host.into(),
    }
}

/// A path with a broken escape stays as it is, since decoding could join its parts into a new one.
pub(super) fn normal_target(target: &[u8]) -> Cow<'_, [u8]> {
    let end = target.iter().position(|&byte| byte == b'?').unwrap_or(target.len());
    let (path, query) = target.split_at(end);
    let may_change = path.contains(&b'%') || path.windows(2).any(|pair| pair == b"/.");
    match (may_change && path.starts_with(b"/")).then(|| with_normal_escapes(path)).flatten() {
        Some(path) => [&without_dot_segments(&path), query].concat().into(),
        None => target.into(),
    }
}

/// RFC 3986, 6.2.2.1 and 6.2.2.2.
fn with_normal_escapes(path: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = path.split(|&byte| byte == b'%');
    let mut normal = pieces.next()?.to_vec();
    for piece in pieces {
        let (&digits, rest) = piece.split_first_chunk::<2>()?;
        let [high, low] = digits.map(|digit| char::from(digit).to_digit(16));
        match (high? * 16 + low?) as u8 {
            byte if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => normal.push(byte),
            byte => normal.extend(format!("%{byte:02X}").bytes()),
        }
        normal.extend(rest);
    }
    Some(normal)
}

/// RFC 3986, 5.2.4.
fn without_dot_segments(path: &[u8]) -> Vec<u8> {
    let mut segments: Vec<&[u8]> = Vec::new();
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    if path.ends_with(b"/.") || path.ends_with(b"/..") {
        segments.push(b"");
    }
    [&b"/"[..], &segments.join(&b'/')].concat()
}
