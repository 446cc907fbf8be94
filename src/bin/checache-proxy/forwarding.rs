//! What the origin is told of a client, and what a client may claim of itself.

use std::net::IpAddr;

use http::header::{FORWARDED, HOST, MAX_FORWARDS, VIA};
use http::{HeaderName, HeaderValue, Method, Version};
use pingora_cache::CacheKey;
use pingora_error::Result;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

pub const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const ASKED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

pub struct Forwarding {
    pub is_tls: bool,
    /// Whether all clients are edge servers, which say what their own clients did.
    pub is_trusting: bool,
    /// The `Host` for the origin, if it is not the client's.
    pub host: Option<HeaderValue>,
}

pub fn client(session: &Session) -> Option<IpAddr> {
    session.client_addr()?.as_inet().map(|address| address.ip().to_canonical())
}

/// Makes one line of a list, with one more member at its end.
fn append(request: &mut RequestHeader, name: HeaderName, member: &str) -> Result<()> {
    let lines = request.headers.get_all(&name).into_iter().map(HeaderValue::as_bytes);
    let members: Vec<_> = lines.filter(|it| !it.is_empty()).chain([member.as_bytes()]).collect();
    let line = members.join(&b", "[..]);
    request.insert_header(name, line)
}

impl Forwarding {
    /// Drops a client's claims, which an origin could work into a page that others then get.
    pub fn screen(&self, request: &mut RequestHeader) {
        let is_claim = |name: &&HeaderName| {
            (name.as_str().starts_with("x-forwarded-") && **name != FOR)
                || **name == FORWARDED
                || *name == "x-real-ip"
        };
        if !self.is_trusting {
            let claims: Vec<_> = request.headers.keys().filter(is_claim).cloned().collect();
            claims.iter().for_each(|name| _ = request.remove_header(name));
        }
    }

    pub fn introduce(&self, session: &Session, upstream: &mut RequestHeader) -> Result<()> {
        let address = client(session).map_or("unknown".into(), |address| address.to_string());
        append(upstream, FOR, &address)?;
        let is_old = session.req_header().version == Version::HTTP_10;
        append(upstream, VIA, if is_old { "1.0 checache" } else { "1.1 checache" })?;
        if let Some(left) = forwards_left(upstream) {
            upstream.insert_header(MAX_FORWARDS, left.saturating_sub(1))?;
        }
        if !upstream.headers.contains_key(PROTO) {
            upstream.insert_header(PROTO, if self.is_tls { "https" } else { "http" })?;
        }
        let Some(host) = &self.host else { return Ok(()) };
        let asked = upstream.headers.get(HOST).cloned();
        if let Some(asked) = asked.filter(|_| !upstream.headers.contains_key(ASKED_HOST)) {
            upstream.insert_header(ASKED_HOST, asked)?;
        }
        upstream.insert_header(HOST, host)
    }

    /// Keeps apart what an edge server got over `https`, lest a redirect to it be served there.
    pub fn key(&self, key: CacheKey, request: &RequestHeader) -> CacheKey {
        if claims_https(request) { secure(&key) } else { key }
    }

    /// Whether the client used TLS, here or at an edge server.
    pub fn is_https(&self, request: &RequestHeader) -> bool {
        if request.headers.contains_key(PROTO) { claims_https(request) } else { self.is_tls }
    }

    /// The keys of a URL under each scheme.
    pub fn every_key(&self, key: CacheKey) -> impl Iterator<Item = CacheKey> + use<> {
        self.is_trusting.then(|| secure(&key)).into_iter().chain([key])
    }
}

fn claims_https(request: &RequestHeader) -> bool {
    request.headers.get(PROTO).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"https"))
}

/// How many more servers an OPTIONS or a TRACE may pass (RFC 9110, 7.6.2).
pub fn forwards_left(request: &RequestHeader) -> Option<u64> {
    let is_limited = matches!(request.method, Method::OPTIONS | Method::TRACE);
    request.headers.get(MAX_FORWARDS).filter(|_| is_limited)?.to_str().ok()?.parse().ok()
}

fn secure(key: &CacheKey) -> CacheKey {
    CacheKey::new([key.primary_key(), b"\nhttps"].concat(), "")
}
