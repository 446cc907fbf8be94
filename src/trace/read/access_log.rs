//! Access logs of nginx and Apache: `host ident user [time] "request" status size ...`.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter};

use super::error::excerpt;
use super::field::{self, number, trim};
use super::{Request, Row};

pub(super) struct Entry<'a> {
    request: &'a [u8],
    size: &'a [u8],
}

pub(super) fn entry(line: &[u8]) -> Option<Entry<'_>> {
    let open = memchr_iter(b'"', line).find(|&at| line[..at].ends_with(b"] "))?;
    memchr(b'[', &line[..open])?;
    let rest = &line[open + 1..];
    // Old servers leave quotes unescaped, so the closing one is known by the status after it.
    memchr_iter(b'"', rest).find_map(|close| {
        let (request, after) = rest.split_at(close);
        let [b'"', b' ', a, b, c, b' ', after @ ..] = after else { return None };
        let escaped = request.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
        let size = after.split(|&byte| byte == b' ').next()?;
        (number(&[*a, *b, *c]).is_some() && !escaped).then_some(Entry { request, size })
    })
}

pub(super) fn parse(line: &[u8], weighted: bool) -> Result<Row, String> {
    let Some(Entry { request, size }) = entry(line) else {
        return Err(format!(
            "{} is not an access log entry, which has `[time] \"request\" status size`",
            excerpt(line)
        ));
    };
    // Other methods, and what scanners send in place of a request.
    let Some(request) = request.strip_prefix(b"GET ") else { return Ok(Row::Ignored) };
    let protocol =
        request.len() - request.rsplit(|&byte| byte == b' ').next().map_or(0, <[u8]>::len);
    let has_protocol = request[protocol..].starts_with(b"HTTP/");
    let target = trim(if has_protocol { &request[..protocol] } else { request });
    if target.is_empty() {
        return Ok(Row::Ignored);
    }
    let size = match size {
        _ if !weighted => 1,
        b"-" => 0,
        size => field::size(size, false)?,
    };
    Ok(Row::Request(Request { key: field::key(&unescape(target))?, size }))
}

/// Undoes the log's own escapes: nginx writes `\x22` where Apache writes `\"`.
fn unescape(mut rest: &[u8]) -> Cow<'_, [u8]> {
    if memchr(b'\\', rest).is_none() {
        return Cow::Borrowed(rest);
    }
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let mut target = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match rest {
            [] => return Cow::Owned(target),
            [b'\\', byte @ (b'"' | b'\\'), ..] => (*byte, 2),
            [b'\\', b'x', high, low, ..] => match (hex(high), hex(low)) {
                // `\x00` stays as written: a real NUL is how a damaged file shows.
                (Some(high), Some(low)) if high | low != 0 => (high << 4 | low, 4),
                _ => (b'\\', 1),
            },
            [byte, ..] => (*byte, 1),
        };
        target.push(byte);
        rest = &rest[length..];
    }
}
