//! Numbered lines in bounded memory, ended by LF, CRLF or CR, with a way to look ahead.

use std::io::Read;
use std::ops::Range;

use super::error::Problem;
use super::field::{is_comment, trim};
use super::source::Bytes;

/// The longest line that is read, in bytes of UTF-8.
pub const MAX_LINE: usize = 1 << 20;

const CHUNK: u64 = 1 << 16;
/// Rows that detection sees: enough to outvote a title and a few bad rows.
const SAMPLE_LINES: usize = 200;
/// Detection cuts the sample into cells several ways, so long lines make it shorter.
const SAMPLE_BYTES: usize = 2 * MAX_LINE;
/// A header is looked for among this many rows.
pub(super) const MAX_TITLE: usize = 30;

/// A line of the sample. It is not blank.
pub(super) struct Line {
    pub number: u64,
    pub bytes: Vec<u8>,
}

/// The lines of the sample that are no comments, trimmed.
pub(super) fn records(sample: &[Line]) -> impl Iterator<Item = &[u8]> + Clone {
    sample.iter().map(|line| trim(&line.bytes)).filter(|line| !is_comment(line))
}

#[derive(Clone, Copy, Default)]
struct Position {
    offset: usize,
    number: u64,
    after_cr: bool,
}

pub(super) struct Lines<'a> {
    input: Bytes<'a>,
    /// The input was converted to UTF-8, so U+FFFD stands for bytes that made no sense.
    converted: bool,
    buffer: Vec<u8>,
    ended: bool,
    at: Position,
    mark: Option<Position>,
    current: Range<usize>,
}

impl<'a> Lines<'a> {
    pub fn new(input: Bytes<'a>, converted: bool) -> Self {
        let at = Position::default();
        Self { input, converted, buffer: Vec::new(), ended: false, at, mark: None, current: 0..0 }
    }

    /// As if this many lines had come before.
    pub fn counted_from(self, number: u64) -> Self {
        Self { at: Position { number, ..self.at }, ..self }
    }

    /// The number of the current line, counted from 1.
    pub fn number(&self) -> u64 {
        self.at.number
    }

    /// The current line, less a byte-order mark: files that were joined have one each.
    #[inline]
    pub fn current(&self) -> &[u8] {
        match &self.buffer[self.current.clone()] {
            [0xef, 0xbb, 0xbf, line @ ..] => line,
            // The end-of-file character of DOS, which `copy` still appends.
            [0x1a] => &[],
            line => line,
        }
    }

    /// Moves to the next line, if there is one, and checks that it was decoded.
    #[inline]
    pub fn advance(&mut self) -> Result<bool, Problem> {
        let found = self.advance_unchecked()?;
        if found && self.converted && self.current().windows(3).any(|w| w == "\u{fffd}".as_bytes())
        {
            let cause = "it has bytes that are not valid in its encoding: check --encoding".into();
            return Err(Problem::BadRow { line: self.number(), cause });
        }
        Ok(found)
    }

    #[inline]
    fn advance_unchecked(&mut self) -> Result<bool, Problem> {
        loop {
            if self.at.after_cr && self.at.offset < self.buffer.len() {
                self.at.offset += usize::from(self.buffer[self.at.offset] == b'\n');
                self.at.after_cr = false;
            }
            let rest = &self.buffer[self.at.offset..];
            let end = memchr::memchr2(b'\n', b'\r', rest);
            let length = end.unwrap_or(rest.len());
            if length > MAX_LINE {
                return Err(Problem::LongLine { line: self.at.number + 1 });
            }
            if end.is_none() && !self.ended {
                self.refill()?;
                continue;
            }
            if rest.is_empty() {
                return Ok(false);
            }
            self.current = self.at.offset..self.at.offset + length;
            self.at = Position {
                offset: self.current.end + usize::from(end.is_some()),
                number: self.at.number + 1,
                after_cr: rest.get(length) == Some(&b'\r'),
            };
            return Ok(true);
        }
    }

    #[cold]
    fn refill(&mut self) -> Result<(), Problem> {
        let done = self.mark.unwrap_or(self.at).offset;
        self.buffer.drain(..done);
        self.current = 0..0;
        self.at.offset -= done;
        if let Some(mark) = &mut self.mark {
            mark.offset = 0;
        }
        let count = self.input.by_ref().take(CHUNK).read_to_end(&mut self.buffer)?;
        self.ended = (count as u64) < CHUNK;
        Ok(())
    }

    /// Drops the lines up to and including this one.
    pub fn skip_through(&mut self, number: u64) -> Result<(), Problem> {
        while self.number() < number && self.advance_unchecked()? {}
        Ok(())
    }

    /// Keeps everything after the current line in memory until `rewind` or `unmark`.
    pub fn mark(&mut self) {
        self.mark = Some(self.at);
    }

    pub fn bytes_since_mark(&self) -> usize {
        self.mark.map_or(0, |mark| self.at.offset - mark.offset)
    }

    pub fn unmark(&mut self) {
        self.mark = None;
    }

    pub fn rewind(&mut self) {
        self.at = self.mark.take().unwrap_or(self.at);
    }

    /// The next lines that are not blank. They remain to be read.
    pub fn sample(&mut self) -> Result<Vec<Line>, Problem> {
        let mut sample = Vec::new();
        self.mark();
        while sample.len() < SAMPLE_LINES
            && self.bytes_since_mark() < SAMPLE_BYTES
            && self.advance_unchecked()?
        {
            if !trim(self.current()).is_empty() {
                sample.push(Line { number: self.number(), bytes: self.current().to_vec() });
            } else if sample.is_empty() {
                self.mark();
            }
        }
        self.rewind();
        Ok(sample)
    }
}
