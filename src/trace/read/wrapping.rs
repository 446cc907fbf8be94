//! What container tools put around each line of a log, and the log without it.

use std::borrow::Cow;
use std::io::{self, Read};

use super::field::trim;
use super::lines::{Line, Lines, MAX_LINE};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wrapping {
    /// `{"log":"LINE\n","stream":"stdout"}`, as Docker and Fluent Bit write it.
    Docker,
    /// `TIME stdout F LINE`, as containerd and CRI-O do.
    Cri,
    /// `web-1  | LINE`, perhaps in colour.
    Compose,
    /// `[pod/web-1/nginx] LINE`.
    Kubectl,
    /// Words before a JSON object: a time, a pod's name, or syslog's prefix.
    Words,
    /// A collector's JSON, with the line as its message.
    Message,
}

/// A line's contents, and whether the next line goes on with them.
type Inner<'a> = (Cow<'a, [u8]>, bool);

/// What follows a first word that passes the test.
fn after(line: &[u8], test: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
    let end = memchr::memchr(b' ', line).unwrap_or(line.len());
    test(&line[..end]).then(|| line.get(end + 1..).unwrap_or_default())
}

/// Whether it is like the `2026-03-01T10:00:00.123456789Z` that `--timestamps` adds.
fn is_stamp(word: &[u8]) -> bool {
    word.len() > 20 && word[4] == b'-' && word[10] == b'T' && word[19] == b'.'
}

fn string_field(line: &[u8], names: &[&str]) -> Option<Vec<u8>> {
    let object: serde_json::Map<_, _> = serde_json::from_slice(line).ok()?;
    Some(names.iter().find_map(|name| object.get(*name)?.as_str())?.into())
}

impl Wrapping {
    pub(super) const ALL: [Self; 6] =
        [Self::Docker, Self::Cri, Self::Compose, Self::Kubectl, Self::Words, Self::Message];

    /// Whether nothing else looks like it. The others count only around a log of a known format.
    pub(super) fn is_unmistakable(self) -> bool {
        matches!(self, Self::Docker | Self::Cri | Self::Kubectl)
    }

    fn inner(self, line: &[u8]) -> Option<Inner<'_>> {
        let whole = |rest| Some((Cow::Borrowed(after(rest, is_stamp).unwrap_or(rest)), false));
        match self {
            Self::Docker => {
                let text = string_field(line, &["log"])?;
                // Docker cuts a line into pieces of this length. Collectors drop the newline of any.
                let is_piece = text.len() >= 16 << 10 && !text.ends_with(b"\n");
                memchr::memmem::find(line, b"\"stream\"").map(|_| (text.into(), is_piece))
            }
            Self::Cri => {
                let rest = after(after(line, is_stamp)?, |it| it == b"stdout" || it == b"stderr")?;
                Some((after(rest, |it| it == b"F" || it == b"P")?.into(), rest[0] == b'P'))
            }
            Self::Compose if line.starts_with(b"Attaching to ") => whole(&[]),
            Self::Compose => {
                let rest = after(line, |name| !name.is_empty() && !name.contains(&b'"'))?;
                let rest = after(rest.trim_ascii_start(), |bar| bar == b"|" || bar == b"|\x1b[0m")?;
                whole(rest.strip_prefix(b"\x1b[0m").unwrap_or(rest))
            }
            Self::Kubectl => {
                whole(after(line, |it| it.starts_with(b"[pod/") && it.ends_with(b"]"))?)
            }
            Self::Words => {
                let (words, json) = line.split_at(memchr::memmem::find(line, b" {\"")? + 1);
                let is_plain = !words.iter().any(|byte| b"\"\t=;{".contains(byte));
                (is_plain && trim(json).ends_with(b"}")).then_some((json.into(), false))
            }
            Self::Message => {
                let names = ["log", "message", "MESSAGE", "textPayload", "line"];
                Some((string_field(line, &names)?.into(), false))
            }
        }
    }

    /// The sample without it, if most lines have it.
    pub(super) fn remove(self, sample: &[Line]) -> Option<Vec<Line>> {
        let inner = |line: &Line| {
            Some(Line { number: line.number, bytes: self.inner(&line.bytes)?.0.into_owned() })
        };
        let mut lines: Vec<_> = sample.iter().filter_map(inner).collect();
        let is_common = lines.len() * 2 > sample.len();
        lines.retain(|line| !trim(&line.bytes).is_empty());
        (is_common && !lines.is_empty()).then_some(lines)
    }
}

/// Gives one line for each that it takes, so that their numbers stay true.
pub(super) struct Unwrapped<'a> {
    lines: Lines<'a>,
    wrapping: Wrapping,
    pieces: Vec<u8>,
    ready: io::Cursor<Vec<u8>>,
}

impl<'a> Unwrapped<'a> {
    pub(super) fn lines(lines: Lines<'a>, wrapping: Wrapping) -> Lines<'a> {
        let number = lines.number();
        let input = Self { lines, wrapping, pieces: Vec::new(), ready: io::Cursor::default() };
        Lines::new(Box::new(input), false).counted_from(number)
    }

    fn advance(&mut self) -> io::Result<()> {
        self.ready.set_position(0);
        let ready = self.ready.get_mut();
        ready.clear();
        if !self.lines.advance().map_err(|problem| io::Error::other(problem.to_string()))? {
            ready.append(&mut self.pieces);
            return Ok(());
        }
        let line = self.lines.current();
        let (text, goes_on) = self.wrapping.inner(line).unwrap_or((line.into(), false));
        let text = text.strip_suffix(b"\n").unwrap_or(&text);
        self.pieces
            .extend(text.iter().map(|&it| if matches!(it, b'\n' | b'\r') { b' ' } else { it }));
        if !goes_on || self.pieces.len() > MAX_LINE {
            ready.append(&mut self.pieces);
        }
        ready.push(b'\n');
        Ok(())
    }
}

impl Read for Unwrapped<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.position() == self.ready.get_ref().len() as u64 {
            self.advance()?;
        }
        self.ready.read(buffer)
    }
}
