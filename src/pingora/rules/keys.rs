//! Which stored response a request stands for (RFC 9111, 2, 4.1 and 4.4).

use http::header::{ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE};
use http::header::{CONTENT_LOCATION, LOCATION, VARY};
use http::{HeaderName, Uri};
use pingora_cache::key::HashBinary;
use pingora_cache::{CacheKey, VarianceBuilder};
use pingora_http::{RequestHeader, ResponseHeader};

use super::fields;
use super::spelling::{USUAL_PORTS, host_and_target, normal_host, normal_target};

/// Lists in which case and space carry no meaning, and weights say what order would.
const WEIGHTED: [HeaderName; 3] = [ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE];

/// The host and the target. A proxy that serves both `http` and `https` must keep them apart.
pub fn key(request: &RequestHeader) -> CacheKey {
    let (host, target) = host_and_target(request);
    key_at(host, &target)
}

fn key_at(host: &[u8], target: &[u8]) -> CacheKey {
    // Neither part can hold a newline, so no two requests run together into one key.
    CacheKey::new([&host.to_ascii_lowercase(), target].join(&b'\n'), "")
}

/// The fields that a response's `Vary` names, sorted.
pub fn varies_by(response: &ResponseHeader) -> Vec<HeaderName> {
    let names = fields::list(&response.headers, VARY);
    let mut names: Vec<_> = names.filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    names.sort_by(|one, other| one.as_str().cmp(other.as_str()));
    names.dedup();
    names
}

/// A digest of these fields of a request, or `None` if there are no names.
///
/// Space around commas and the split into lines do not count. In `Accept-Charset`,
/// `Accept-Encoding` and `Accept-Language`, nor do case and order.
pub fn variance(names: &[HeaderName], request: &RequestHeader) -> Option<HashBinary> {
    if names.is_empty() {
        return None;
    }
    let mut variance = VarianceBuilder::new();
    for name in names {
        let mut members: Vec<_> = fields::list(&request.headers, name).map(Vec::from).collect();
        if WEIGHTED.contains(name) {
            for member in &mut members {
                member.retain(|byte| !byte.is_ascii_whitespace());
                member.make_ascii_lowercase();
            }
            members.sort();
        }
        // An empty field differs from none.
        let mut value = members.join(&b'\n');
        value.push(if request.headers.contains_key(name) { b'+' } else { b'-' });
        variance.add_owned_value(name.as_str(), value);
    }
    variance.finalize()
}

/// What an unsafe request that succeeded has outdated, in all variants: its own URL, and those of
/// `Location` and `Content-Location` on the same host. Each comes as it is spelled, and in the form
/// that [`normalize`](super::normalize) gives it under either scheme.
pub fn invalidated(request: &RequestHeader, response: &ResponseHeader) -> Vec<CacheKey> {
    if request.method.is_safe() || !(200..400).contains(&response.status.as_u16()) {
        return Vec::new();
    }
    let (host, target) = host_and_target(request);
    let named = [LOCATION, CONTENT_LOCATION].into_iter().filter_map(|name| {
        let target = resolve(request, host, response.headers.get(name)?.to_str().ok()?)?;
        Some(target.into_bytes())
    });
    let mut keys: Vec<CacheKey> = Vec::new();
    for target in named.chain([target.into_owned()]) {
        let normal =
            USUAL_PORTS.map(|port| key_at(&normal_host(host, port), &normal_target(&target)));
        for key in normal.into_iter().chain([key_at(host, &target)]) {
            if keys.iter().all(|known| known.primary_key() != key.primary_key()) {
                keys.push(key);
            }
        }
    }
    keys
}

/// The path and query of a reference (RFC 3986, 5.2), unless it leads to another host. Its dot
/// segments are still in it.
fn resolve(request: &RequestHeader, host: &[u8], reference: &str) -> Option<String> {
    let reference = reference.split('#').next().filter(|it| !it.is_empty())?;
    let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
    let base = request.uri.path();
    let path = match path.split_once("//") {
        Some((scheme, rest)) if matches!(&*scheme.to_lowercase(), "" | "http:" | "https:") => {
            let uri: Uri = format!("http://{rest}").parse().ok()?;
            let theirs = uri.authority()?.as_str().as_bytes();
            let is_ours = |port| normal_host(theirs, port) == normal_host(host, port);
            USUAL_PORTS.into_iter().any(is_ours).then(|| uri.path().to_owned())?
        }
        _ if path.is_empty() => base.to_owned(),
        _ if path.starts_with('/') => path.to_owned(),
        _ => format!("{}/{path}", base.rsplit_once('/')?.0),
    };
    Some(path + query)
}
