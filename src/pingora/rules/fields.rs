//! The syntax of the fields that caching reads.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::AsHeaderName;

/// What a number of seconds too large to hold stands for (RFC 9111, 1.2.2).
pub(super) const LONGEST: Duration = Duration::from_secs(1 << 31);
const WEEKDAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The members of a list, over all of its lines.
pub(super) fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| members(line.as_bytes()))
}

/// Splits at the commas outside quotes, and drops the space around them and empty members.
pub(super) fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let ends_member = move |&byte: &u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    };
    line.split(ends_member).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// RFC 9110, 5.6.2.
pub(super) fn is_token(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    !text.is_empty() && text.iter().all(is_allowed)
}

/// Whether it is exactly one quoted string (RFC 9110, 5.6.4).
pub(super) fn is_quoted(text: &[u8]) -> bool {
    let mut escaped = false;
    let closes = |&byte: &u8| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    };
    text.strip_prefix(b"\"")
        .is_some_and(|rest| rest.iter().position(closes).is_some_and(|at| at + 1 == rest.len()))
}

pub(super) fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, add))
}

pub(super) fn seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|seconds| Duration::from_secs(seconds).min(LONGEST))
}

/// A date in any of its three forms. Several lines are no date.
pub(super) fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    let mut lines = headers.get_all(name).into_iter();
    let text = lines.next().filter(|_| lines.next().is_none())?.to_str().ok()?;
    httpdate::parse_http_date(text).ok().or_else(|| careless_date(text))
}

/// A cache ignores the case of a date (RFC 9111, 4.2), and has no use for its weekday.
fn careless_date(text: &str) -> Option<SystemTime> {
    let words = text.split_inclusive([' ', '-']).map(|word| {
        let (first, rest) = word.split_at(1);
        first.to_ascii_uppercase() + &rest.to_ascii_lowercase()
    });
    let text = words.collect::<String>().replace("Gmt", "GMT");
    let (given, rest) = text.split_at(text.find([',', ' '])?);
    WEEKDAYS.iter().find_map(|&day| {
        let day = if given.len() == 3 { &day[..3] } else { day };
        httpdate::parse_http_date(&format!("{day}{rest}")).ok()
    })
}
