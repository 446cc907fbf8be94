//! A trace's bytes as text, for keys and for messages.

use std::borrow::Cow;

/// The bytes as UTF-8 or, failing that, as Windows-1252.
///
/// Windows-1252 gives each byte its own character. So in any other code page too, keys that
/// differ stay different, and that is all a cache sees of them.
pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
    }
}

/// A piece of the input for a message: short, and with nothing that a terminal would act on.
pub(super) fn excerpt(bytes: &[u8]) -> String {
    const MAX_CHARS: usize = 60;
    let mut shown = String::from("`");
    for (count, char) in text(bytes).chars().enumerate() {
        match char {
            _ if count == MAX_CHARS => return shown + "...`",
            _ if char.is_control() => shown.extend(char.escape_default()),
            _ => shown.push(char),
        }
    }
    shown + "`"
}
