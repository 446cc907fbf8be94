//! Keys and sizes from their text.

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

use super::scan::has;
use super::text::{excerpt, text};

/// Drops blanks at both ends, no-break spaces included.
#[inline]
pub(super) fn trim(bytes: &[u8]) -> &[u8] {
    let bytes = bytes.trim_ascii();
    match bytes {
        [0xc2, 0xa0, ..] | [.., 0xc2, 0xa0] => {
            str::from_utf8(bytes).map_or(bytes, |text| text.trim().as_bytes())
        }
        _ => bytes,
    }
}

/// What CSV's quotes hold, or the text as it stands if it is not one quoted cell.
#[inline]
pub(super) fn unquote(text: &[u8]) -> Cow<'_, [u8]> {
    let [b'"', inner @ .., b'"'] = text else { return Cow::Borrowed(text) };
    let mut cell = Vec::with_capacity(inner.len());
    let mut bytes = inner.iter();
    while let Some(&byte) = bytes.next() {
        if byte == b'"' && bytes.next() != Some(&b'"') {
            return Cow::Borrowed(text);
        }
        cell.push(byte);
    }
    Cow::Owned(cell)
}

/// The value of a run of digits, if it fits.
#[inline]
pub(super) fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |value, byte| {
        let digit = byte.is_ascii_digit().then(|| byte - b'0')?;
        value.checked_mul(10)?.checked_add(digit.into())
    })
}

/// The value of a number in its one plain spelling: `7`, but not `007`.
#[inline]
pub(super) fn canonical(digits: &[u8]) -> Option<u64> {
    if matches!(digits, [b'0', _, ..]) { None } else { number(digits) }
}

/// A canonical decimal is its own key, as in the binary formats. Other text is hashed.
///
/// XXH3 is specified, so a key is the same on every platform and in every release.
#[inline]
pub(super) fn key(bytes: &[u8]) -> Result<u64, String> {
    match canonical(bytes) {
        Some(number) => Ok(number),
        None if bytes.is_empty() => Err("the key is empty".into()),
        None if has(bytes, 0) => Err(format!(
            "the key {} holds NUL bytes: the file is damaged, or needs --encoding",
            excerpt(bytes)
        )),
        None if bytes.is_ascii() => Ok(xxh3_64(bytes)),
        None => Ok(xxh3_64(text(bytes).as_bytes())),
    }
}

/// Checks a key that may have been through a spreadsheet, which rounds long numbers into each other.
#[inline]
pub(super) fn check_unrounded(bytes: &[u8]) -> Result<(), String> {
    if let [b'1'..=b'9', b'.' | b',', digits @ .., b'E' | b'e', b'+', b'0'..=b'9', b'0'..=b'9'] =
        bytes
        && number(digits).is_some()
    {
        return Err(format!(
            "the key {} is a long number that was rounded, so distinct keys may have merged: \
             export the column as text",
            excerpt(bytes)
        ));
    }
    Ok(())
}

/// Undoes a log's own escapes: nginx writes `\x22` where Apache writes `\"`.
pub(super) fn unescape(mut rest: &[u8]) -> Vec<u8> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let mut target = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match rest {
            [] => return target,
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

/// A whole number, also as `512.0` or `1 024`, and as `1,024` unless commas may be decimal.
pub(super) fn size(bytes: &[u8], decimal_comma: bool) -> Result<u64, String> {
    number(bytes).or_else(|| formatted(text(bytes).trim(), decimal_comma)).ok_or_else(|| {
        format!("the size {} is not a plain whole number such as 1024", excerpt(bytes))
    })
}

fn formatted(text: &str, decimal_comma: bool) -> Option<u64> {
    // Not three zeros: `1.000` is one to some and a thousand to others.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros));
    let mut groups = whole.unwrap_or(text).split(|char| {
        matches!(char, ' ' | '\u{a0}' | '\u{202f}' | '\'') || (char == ',' && !decimal_comma)
    });
    let first = groups.next()?;
    groups.try_fold(canonical(first.as_bytes())?, |value, group| {
        let grouped = value > 0 && first.len() <= 3 && group.len() == 3;
        value.checked_mul(1000)?.checked_add(number(group.as_bytes()).filter(|_| grouped)?)
    })
}

/// Whether the text looks like a number, a date or a time.
pub(super) fn is_numeric(bytes: &[u8]) -> bool {
    bytes.iter().any(u8::is_ascii_digit)
        && (bytes.iter().all(|byte| byte.is_ascii_digit() || b"+-.,:/TZ ".contains(byte)))
        && matches!(bytes, [b'0'..=b'9' | b'-' | b'+', ..])
}

/// Whether the text starts as a path or a URL does.
pub(super) fn is_url(bytes: &[u8]) -> bool {
    bytes.starts_with(b"/") || bytes.windows(3).take(7).any(|three| three == b"://")
}

/// `sep=;`, which tells Excel the delimiter.
pub(super) fn is_separator_hint(line: &[u8]) -> bool {
    matches!(line, [b's', b'e', b'p', b'='] | [b's', b'e', b'p', b'=', _])
}

/// `# like this`, but not `#hashtag`.
#[inline]
pub(super) fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#'] | [b'#', b' ' | b'\t' | b'#', ..])
}
