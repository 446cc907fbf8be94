//! The operator's rules for what is cached, and under which key.

use std::time::Duration;

use anyhow::ensure;
use checache::pingora::rules;
use http::header::{CACHE_CONTROL, COOKIE};
use percent_encoding::percent_decode;
use pingora_cache::CacheKey;
use pingora_error::Result;
use pingora_http::RequestHeader;

use super::values::duration;

/// The ways in which a client asks for a fresher response than the stored one.
const RELOADS: [&str; 3] = ["no-cache", "max-age", "min-fresh"];

#[derive(clap::Args)]
#[command(next_help_heading = "Caching")]
pub struct Site {
    /// The lifetime of a response that gives none, unless its request has a cookie or credentials
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub default_ttl: Option<Duration>,
    /// Never cache paths that start with this. May be repeated
    #[arg(long, value_name = "PREFIX", value_parser = prefix)]
    bypass_path: Vec<String>,
    /// Never cache requests with this cookie. A final * matches any ending. May be repeated
    #[arg(long, value_name = "NAME", value_parser = name)]
    bypass_cookie: Vec<String>,
    /// Drop this cookie from requests that may use the cache. A final * matches any ending. May be
    /// repeated
    #[arg(long, value_name = "NAME", value_parser = name)]
    ignore_cookie: Vec<String>,
    /// Leave this query parameter out of the key. A final * matches any ending. May be repeated
    #[arg(long, value_name = "NAME", value_parser = name)]
    ignore_query: Vec<String>,
    /// Serve fresh objects in spite of a client's no-cache, max-age or min-fresh
    #[arg(long)]
    ignore_no_cache: bool,
}

fn prefix(text: &str) -> anyhow::Result<String> {
    ensure!(text.starts_with('/') && !text.contains('?'), "expected a path that starts with /");
    Ok(text.into())
}

fn name(text: &str) -> anyhow::Result<String> {
    let stem = text.strip_suffix('*').unwrap_or(text);
    let is_plain = !text.is_empty() && !stem.contains(['=', ';', '&', ',', ' ', '*']);
    ensure!(is_plain, "expected one name, with * only at its end");
    Ok(text.into())
}

/// Whether the name in `name=value` is among these.
fn is_named(pair: &[u8], names: &[impl AsRef<str>]) -> bool {
    let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
    names.iter().map(AsRef::as_ref).any(|known| match known.strip_suffix('*') {
        Some(stem) => name.starts_with(stem.as_bytes()),
        None => name == known.as_bytes(),
    })
}

fn cookies(request: &RequestHeader) -> impl Iterator<Item = &[u8]> {
    let lines = request.headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// A path as an origin may read it: decoded, and with no dot segments or doubled slashes.
fn resolved(path: &str) -> Vec<u8> {
    let (decoded, mut segments) = (percent_decode(path.as_bytes()).collect::<Vec<_>>(), Vec::new());
    for segment in decoded.split(|&byte| byte == b'/') {
        segments.pop_if(|last: &mut &[u8]| last.is_empty());
        match segment {
            b".." => _ = segments.pop(),
            b"." => {}
            _ => segments.push(segment),
        }
    }
    [&b"/"[..], &segments.join(&b'/')].concat()
}

impl Site {
    pub fn bypasses(&self, request: &RequestHeader) -> bool {
        let path = request.uri.path();
        let covers = |prefix: &String| {
            path.starts_with(prefix) || resolved(path).starts_with(&resolved(prefix))
        };
        self.bypass_path.iter().any(covers)
            || cookies(request).any(|it| is_named(it, &self.bypass_cookie))
    }

    /// Takes out the cookies to ignore. The origin never sees them, so no page can depend on them.
    pub fn drop_cookies(&self, request: &mut RequestHeader) -> Result<()> {
        let is_ignored = |cookie: &[u8]| is_named(cookie, &self.ignore_cookie);
        if self.ignore_cookie.is_empty() || !cookies(request).any(is_ignored) {
            return Ok(());
        }
        let kept: Vec<_> = cookies(request).filter(|cookie| !is_ignored(cookie)).collect();
        match kept.join(&b"; "[..]) {
            kept if kept.is_empty() => _ = request.remove_header(&COOKIE),
            kept => request.insert_header(COOKIE, kept)?,
        }
        Ok(())
    }

    /// Takes out the directives that are not to be obeyed.
    pub fn overrule(&self, request: &mut RequestHeader) -> Result<()> {
        if !self.ignore_no_cache {
            return Ok(());
        }
        let lines = request.headers.get_all(CACHE_CONTROL).into_iter();
        let directives = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let kept: Vec<_> =
            directives.filter(|it| !is_named(&it.to_ascii_lowercase(), &RELOADS)).collect();
        match kept.join(&b',') {
            kept if kept.is_empty() => _ = request.remove_header(&CACHE_CONTROL),
            kept => request.insert_header(CACHE_CONTROL, kept.trim_ascii())?,
        }
        Ok(())
    }

    /// One of [`rules::key`]'s keys, less the parameters to ignore.
    pub fn trim(&self, key: CacheKey) -> CacheKey {
        let mut parts = key.primary_key().splitn(2, |&byte| byte == b'?');
        let (false, Some(place), Some(query)) =
            (self.ignore_query.is_empty(), parts.next(), parts.next())
        else {
            return key;
        };
        // Some origins split at a semicolon too, so what follows one may be another parameter.
        let counts = |pair: &&[u8]| pair.contains(&b';') || !is_named(pair, &self.ignore_query);
        let kept: Vec<_> = query.split(|&byte| byte == b'&').filter(counts).collect();
        let mark: &[u8] = if kept.is_empty() { b"" } else { b"?" };
        CacheKey::new([place, mark, &kept.join(&b'&')].concat(), "")
    }

    pub fn key(&self, request: &RequestHeader) -> CacheKey {
        self.trim(rules::key(request))
    }
}
