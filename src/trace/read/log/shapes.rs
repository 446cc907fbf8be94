//! The logs whose lines are words, brackets and quotes, as data.

use super::words::{Kind, Word};
use crate::trace::read::field::is_url;
use crate::trace::read::fields::is_request_line;
use crate::trace::read::fields::operation::is_http_method;
use crate::trace::read::options::Format;
use crate::trace::read::scan::has;

/// A shape is a run of words that each line has, after anything, such as syslog's prefix, and
/// before anything. A word is in its brackets or quotes, and is one of these:
///
/// - `_` is anything, `#` a number, `a/b` has a slash, and `status` is an HTTP status.
/// - A name from the table of names gives the word its role.
/// - `size?` is the size unless the sample speaks against it.
///
/// The first shape that fits is taken.
pub(super) const SHAPES: [(Format, &str); 8] = [
    (Format::AwsS3, "_ bucket [time] _ _ _ operation key _ status _ size"),
    (Format::AwsAlb, r#"time _ _ _ # # # status status # size "request_line""#),
    (Format::Haproxy, r#"[time] _ _ a/b status size _ _ _ a/b a/b "request_line""#),
    (Format::Squid, "time # _ a/status size method url"),
    (Format::Envoy, r#"[time] "request_line" status _ # size # _ "_" "_" "_" "authority""#),
    // Istio, since and before its version 1.9.
    (Format::Envoy, r#"[time] "request_line" status _ _ _ "_" # size # _ "_" "_" "_" "authority""#),
    (Format::Envoy, r#"[time] "request_line" status _ "_" "_" # size # _ "_" "_" "_" "authority""#),
    (Format::AccessLog, r#"[time] "request_line" status size?"#),
];

/// Access logs of no known layout. These fit too much else to be tried before a header is.
pub(super) const LOOSE_SHAPES: [(Format, &str); 4] = [
    (Format::AccessLog, r#""request_line" status size?"#),
    (Format::AccessLog, r#""request_line""#),
    // IIS with its header cut off.
    (Format::AccessLog, "date timestamp _ http_method uri query port"),
    (Format::AccessLog, "http_method uri"),
];

#[derive(Clone, Copy, PartialEq)]
enum Look {
    Any,
    Number,
    Status,
    Port,
    Slashed,
    Time,
    Operation,
    HttpMethod,
    Url,
}

struct Part {
    kind: Option<Kind>,
    look: Look,
    name: &'static str,
}

pub(super) struct Shape {
    pub format: Format,
    pub text: &'static str,
    parts: Vec<Part>,
}

impl Shape {
    pub fn new(&(format, text): &(Format, &'static str)) -> Self {
        let part = |word: &'static str| {
            let kind = match word.as_bytes() {
                [b'"', ..] => Some(Kind::Quoted),
                [b'[', ..] => Some(Kind::Bracketed),
                _ => None,
            };
            let (look, name) = match word.trim_matches(['"', '[', ']']) {
                "_" => (Look::Any, ""),
                "#" => (Look::Number, ""),
                "a/b" => (Look::Slashed, ""),
                "a/status" => (Look::Slashed, "status"),
                name @ "status" => (Look::Status, name),
                name @ "size" => (Look::Number, name),
                name @ "port" => (Look::Port, name),

                name @ ("time" | "date") if kind.is_none() => (Look::Time, name),
                name @ "operation" => (Look::Operation, name),
                name @ "http_method" => (Look::HttpMethod, name),
                name @ "uri" => (Look::Url, name),
                name => (Look::Any, name),
            };
            let is_bare = matches!(look, Look::Number | Look::Status | Look::Slashed | Look::Time);
            Part { kind: kind.or(is_bare.then_some(Kind::Bare)), look, name }
        };
        Self { format, text, parts: text.split(' ').map(part).collect() }
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &'static str> {
        self.parts.iter().map(|part| part.name)
    }

    /// Whether the words start with the shape.
    #[inline]
    pub fn fits(&self, line: &[u8], words: &[Word]) -> bool {
        let fits = |(part, word): (&Part, &Word)| {
            part.kind.is_none_or(|kind| kind == word.kind)
                && (part.look == Look::Any || part.look.fits(word.of(line)))
        };
        words.len() >= self.parts.len() && self.parts.iter().zip(words).all(fits)
    }

    /// Whether words that fit have a real request where the shape has one.
    pub fn has_request(&self, line: &[u8], words: &[Word]) -> bool {
        let mut lines = self.names().zip(words).filter(|(name, _)| *name == "request_line");
        lines.all(|(_, word)| is_request_line(word.of(line)))
    }
}

impl Look {
    #[inline]
    fn fits(self, text: &[u8]) -> bool {
        let is_number = || {
            !text.is_empty() && text.iter().all(|it| matches!(it, b'0'..=b'9' | b'.' | b'-' | b'+'))
        };
        match self {
            Self::Any => true,
            Self::Number => is_number(),
            Self::Status => {
                matches!(text.len(), 1..=3)
                    && text.iter().all(|it| matches!(it, b'0'..=b'9' | b'-'))
            }
            Self::Port => matches!(text, b"80" | b"443" | b"8080" | b"8443"),
            Self::Slashed => text.iter().skip(1).any(|&byte| byte == b'/'),
            Self::Time => text.len() >= 10 && text[..4].iter().all(u8::is_ascii_digit),
            Self::Operation => matches!(text, [b'A'..=b'Z', ..]) && has(text, b'.'),
            Self::HttpMethod => is_http_method(text),
            Self::Url => is_url(text),
        }
    }
}
