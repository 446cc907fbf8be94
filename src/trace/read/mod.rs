//! Trace readers: any supported file or stream as an iterator of requests, in bounded memory.
//!
//! `source` undoes compression and encoding, `lines` cuts text into lines, `detect` picks a
//! parser from the first of them, a module per format cuts a row into fields, and `fields` makes
//! a request of them. Detection decides only where the content leaves one reading. Otherwise it
//! names the flag that settles it.
//!
//! ```
//! use checache::trace::read::{Options, Reader};
//!
//! let reader = Reader::new("7\n8\n7\n".as_bytes(), "example", &Options::default())?;
//! let keys = reader.map(|request| Ok(request?.key)).collect::<anyhow::Result<Vec<_>>>()?;
//! assert_eq!(keys, [7, 8, 7]);
//! # anyhow::Ok(())
//! ```

mod cache2k;
mod detect;
mod error;
mod field;
mod fields;
mod files;
mod filler;
mod flags;
mod json;
mod keys;
mod lines;
mod lis;
mod log;
mod options;
mod oracle;
mod row;
mod scan;
mod source;
mod table;
mod tally;
mod twitter;
mod wrapping;

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use error::ReadError;
pub use files::Files;
pub use options::{Format, Options, Times};
pub use tally::Tally;

use super::Request;
use error::Problem;
use row::{Details, Parser, Row};
use source::Source;

/// The longest line that is read, in bytes of UTF-8.
pub const MAX_LINE: usize = 1 << 20;

/// How a trace is being read.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Layout {
    /// `gzip`, `zstd` or `xz`.
    pub compression: Option<&'static str>,
    /// The encoding that the text is converted from, if it is not read as it stands.
    pub encoding: Option<&'static str>,
    /// The character between columns.
    pub delimiter: Option<char>,
    /// The line that names the columns.
    pub header_line: Option<u64>,
    /// The first line that may hold a request. Above it are the title and the header.
    pub first_line: u64,
    /// The names of the columns or JSON fields.
    pub columns: Vec<String>,
    /// The name or number of the key's column.
    pub key_column: Option<String>,
    /// The name or number of the size's column, if sizes are read.
    pub size_column: Option<String>,
    /// All that the key is made of, in words.
    pub key: Option<String>,
    /// The name or number of the column that tells reads from other rows.
    pub method_column: Option<String>,
    /// The name of the column that says how many requests a row stands for.
    pub count_column: Option<String>,
    /// The name or number of the time's column.
    pub time_column: Option<String>,
    /// Whether it is the extended log of `checache-proxy`.
    pub is_proxy_log: bool,
    /// What a user should know of this reading, each with the remedy.
    pub notes: Vec<String>,
}

/// The requests of a trace, in order. It ends after the first error.
pub struct Reader<'a> {
    rows: Parser<'a>,
    /// What is left of a row of several requests.
    rest: Option<Row>,
    details: Details,
    name: String,
    format: Format,
    layout: Layout,
    skip_bad_rows: bool,
    tally: Tally,
    any_request: bool,
    finished: bool,
    consumed: Arc<AtomicU64>,
    total: Option<u64>,
}

impl Reader<'static> {
    /// Opens a file, or standard input for `-`, and detects its format.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self, ReadError> {
        let path = path.as_ref();
        if path == Path::new("-") {
            return Self::new(io::stdin(), "standard input", options);
        }
        let name = path.display().to_string();
        let cannot_open = |error| ReadError::new(&name, Problem::Open(error));
        if path.is_dir() {
            return Err(cannot_open(io::ErrorKind::IsADirectory.into()));
        }
        let file = File::open(path).map_err(cannot_open)?;
        let total = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        Ok(Self { total, ..Self::new(file, &name, options)? })
    }
}

impl<'a> Reader<'a> {
    /// Reads from any stream. The name appears in messages, and its extension breaks ties.
    pub fn new(input: impl Read + 'a, name: &str, options: &Options) -> Result<Self, ReadError> {
        let consumed = Arc::new(AtomicU64::new(0));
        let (format, layout, rows) =
            Source::open(input, Arc::clone(&consumed), options.progress.clone())
                .and_then(|source| detect::parser(source, name, options))
                .map_err(|problem| ReadError::new(name, problem))?;
        Ok(Self {
            rows,
            rest: None,
            details: Details { keeps_text: options.keep_text, ..Details::default() },
            name: name.to_owned(),
            format,
            layout,
            skip_bad_rows: options.skip_bad_rows,
            tally: Tally::default(),
            any_request: false,
            finished: false,
            consumed,
            total: None,
        })
    }

    /// The trace's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The format, as detected or as asked for.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The rest of what was detected.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Bad rows skipped so far, under [`Options::skip_bad_rows`].
    pub fn rows_skipped(&self) -> u64 {
        self.tally.skipped()
    }

    /// The line and the fault of the first row that was skipped.
    pub fn first_skipped(&self) -> Option<&str> {
        self.tally.first_skipped()
    }

    /// Sound rows so far that are not requests, such as writes and comments.
    pub fn rows_ignored(&self) -> u64 {
        self.tally.ignored()
    }

    /// All the rows so far that gave no request.
    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    /// The time of the last request in microseconds, if the trace has times and
    /// [`Options::times`] asks for them.
    #[inline]
    pub fn time(&self) -> Option<i64> {
        self.details.time
    }

    /// The last request's HTTP status, if sizes are read and the trace has it.
    pub fn status(&self) -> Option<u16> {
        self.details.status
    }

    /// The last request's key as text, under [`Options::keep_text`] and if the format has text.
    pub fn key_text(&self) -> Option<Cow<'_, str>> {
        (!self.details.text.is_empty()).then(|| field::text(&self.details.text))
    }

    /// Bytes taken from the input so far, before decompression.
    pub fn bytes_consumed(&self) -> u64 {
        self.consumed.load(Relaxed)
    }

    /// The length of the input, if it is a regular file.
    pub fn bytes_total(&self) -> Option<u64> {
        self.total
    }

    #[cold]
    fn no_requests(&self) -> Problem {
        let what = format!("read as {}, it has no requests", self.format);
        if let Some(first) = self.first_skipped() {
            let skipped = self.rows_skipped();
            return Problem::NotATrace(format!(
                "{what} (bad rows skipped: {skipped}, the first at {first})"
            ));
        }
        if !self.tally.has_operations() {
            return Problem::Empty(what);
        }
        let reads = match self.format {
            Format::Twitter => "get and gets",
            _ => "GET and other reads",
        };
        Problem::NoReads(format!(
            "{what}: only {reads} count, and it has {}; --reads names others, and --all-rows \
             takes all",
            self.tally.in_words()
        ))
    }

    /// The next request of a row that has several.
    #[inline]
    fn next_in_row(&mut self) -> Option<Request> {
        let request = match self.rest.as_mut()? {
            Row::Run(keys) => keys.next().map(|key| Request { key, size: 1 }),
            Row::Repeated(request, count) => {
                count.checked_sub(1).inspect(|&left| *count = left).map(|_| *request)
            }
            _ => self.details.keys.pop_front().map(|(key, text)| {
                self.details.text = text;
                Request { key, size: 1 }
            }),
        };
        if request.is_none() {
            self.rest = None;
        }
        request
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Request, ReadError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while !self.finished {
            if let Some(request) = self.next_in_row() {
                self.any_request = true;
                return Some(Ok(request));
            }
            match self.rows.next_row(&mut self.details) {
                Ok(Some(Row::Request(request))) => {
                    self.any_request = true;
                    return Some(Ok(request));
                }
                Ok(Some(Row::LeftOut)) => self.tally.leave_out(&self.details.operation, 1),
                Ok(Some(Row::Comment)) => self.tally.comments += 1,
                Ok(Some(Row::Blank)) => {}
                Ok(several @ Some(_)) => self.rest = several,
                Err(Problem::BadRow { line, cause }) if self.skip_bad_rows => {
                    self.tally.skip(line, &cause);
                }
                Ok(None) if self.any_request => self.finished = true,
                end => {
                    self.finished = true;
                    let problem = end.err().unwrap_or_else(|| self.no_requests());
                    return Some(Err(ReadError::new(&self.name, problem)));
                }
            }
        }
        None
    }
}

impl std::iter::FusedIterator for Reader<'_> {}
