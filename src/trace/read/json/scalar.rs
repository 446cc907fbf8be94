//! JSON's strings and numbers as a key's text.

use std::borrow::Cow;

use crate::trace::read::scan::has;
use crate::trace::read::text::text;

/// The text of a string or a number.
#[inline]
pub(super) fn scalar(json: &[u8]) -> Option<Cow<'_, [u8]>> {
    let is_in_number = |byte: &u8| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E');
    match json {
        [b'"', inner @ .., b'"'] if !has(inner, b'\\') => Some(inner.into()),
        [b'"', ..] => unescape(json).map(Cow::Owned),
        [b'-' | b'0'..=b'9', ..] if json.iter().all(is_in_number) => Some(json.into()),
        _ => None,
    }
}

/// The text of a string that has escapes.
fn unescape(json: &[u8]) -> Option<Vec<u8>> {
    let string: String =
        serde_json::from_slice(json).or_else(|_| serde_json::from_str(&text(json))).ok()?;
    // A NUL that is spelled out stays so: a real one is how a damaged file shows.
    Some(if string.contains('\0') { string.replace('\0', "\\u0000") } else { string }.into_bytes())
}
