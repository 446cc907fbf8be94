//! What a format's parser gives for each row.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::error::Problem;
use super::field::{self, is_comment, trim};
use super::lines::Lines;
use crate::trace::Request;

/// The most requests in one row: 8 GiB of 512-byte blocks. More is a damaged row that would
/// replay for ever.
pub(super) const MAX_RUN: u64 = 1 << 24;

/// What one row of a trace stands for.
pub(super) enum Row {
    Request(Request),
    /// The same request, once or more.
    Repeated(Request, u64),
    /// Consecutive keys of size 1.
    Run(RangeInclusive<u64>),
    /// A request of size 1 for each of [`Details::keys`].
    Several,
    /// Well formed, but no read. [`Details::operation`] says what it is.
    LeftOut,
    /// A comment or a repeated header.
    Comment,
    Blank,
}

/// The rest of what is known of the last row. The buffers are reused.
#[derive(Default)]
pub(super) struct Details {
    pub keeps_text: bool,
    /// The key, if `keeps_text` and the format has it as text.
    pub text: Vec<u8>,
    /// In microseconds. It is that of the last row that had one.
    pub time: Option<i64>,
    pub status: Option<u16>,
    /// Empty if the row has none.
    pub operation: Vec<u8>,
    /// Each with its `text`.
    pub keys: VecDeque<(u64, Vec<u8>)>,
}

impl Details {
    #[inline]
    pub fn key(&mut self, text: &[u8]) -> Result<u64, String> {
        if self.keeps_text {
            text.clone_into(&mut self.text);
        }
        field::key(text)
    }

    /// Adds the key that was just read to those of a [`Row::Several`].
    pub fn push_key(&mut self, key: u64) {
        self.keys.push_back((key, std::mem::take(&mut self.text)));
    }

    #[inline]
    pub fn leave_out(&mut self, operation: &[u8]) -> Row {
        operation.clone_into(&mut self.operation);
        Row::LeftOut
    }
}

/// A format's parser over its input. After a bad row it can go on.
pub(super) trait Rows {
    fn next_row(&mut self, details: &mut Details) -> Result<Option<Row>, Problem>;
}

pub(super) type Parser<'a> = Box<dyn Rows + 'a>;

/// Reads one line, or says what is wrong with it.
pub(super) trait Parse: FnMut(&[u8], &mut Details) -> Result<Row, String> {}

impl<F: FnMut(&[u8], &mut Details) -> Result<Row, String>> Parse for F {}

/// A parser that gives `parse` each line that is not blank, trimmed.
pub(super) fn each_line<'a>(
    lines: Lines<'a>,
    mut parse: impl FnMut(&[u8], &mut Details) -> Result<Row, String> + 'a,
) -> Parser<'a> {
    each_whole_line(lines, move |line, details| parse(trim(line), details))
}

/// The same, passing over comments.
pub(super) fn each_record<'a>(
    lines: Lines<'a>,
    mut parse: impl FnMut(&[u8], &mut Details) -> Result<Row, String> + 'a,
) -> Parser<'a> {
    each_line(lines, move |line, details| match is_comment(line) {
        true => Ok(Row::Comment),
        false => parse(line, details),
    })
}

/// A parser that gives `parse` each line that is not blank, with the blanks at its ends.
pub(super) fn each_whole_line<'a>(
    lines: Lines<'a>,
    parse: impl FnMut(&[u8], &mut Details) -> Result<Row, String> + 'a,
) -> Parser<'a> {
    struct EachLine<'a, F>(Lines<'a>, F);

    impl<F: Parse> Rows for EachLine<'_, F> {
        fn next_row(&mut self, details: &mut Details) -> Result<Option<Row>, Problem> {
            let Self(lines, parse) = self;
            if !lines.advance()? {
                return Ok(None);
            }
            let row = match lines.current() {
                line if trim(line).is_empty() => Ok(Row::Blank),
                line => parse(line, details),
            };
            row.map(Some).map_err(|cause| Problem::BadRow { line: lines.number(), cause })
        }
    }

    Box::new(EachLine(lines, parse))
}
