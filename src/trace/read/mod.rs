//! Trace readers: any supported file or stream as an iterator of requests, in bounded memory.
//!
//! `source` undoes compression and encoding, `lines` cuts text into lines, `detect` picks a
//! parser from the first of them, and a module per format turns a row into requests. Detection
//! decides only where the content leaves one reading. Otherwise it names the flag that settles it.
//!
//! ```
//! use checache::trace::read::{Options, Reader};
//!
//! let reader = Reader::new("7\n8\n7\n".as_bytes(), "example", &Options::default())?;
//! let keys = reader.map(|request| Ok(request?.key)).collect::<anyhow::Result<Vec<_>>>()?;
//! assert_eq!(keys, [7, 8, 7]);
//! # anyhow::Ok(())
//! ```

mod access_log;
mod detect;
mod error;
mod field;
mod filler;
mod jsonl;
mod keys;
mod lines;
mod lis;
mod names;
mod options;
mod oracle;
mod source;
mod table;
mod twitter;

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use error::ReadError;
pub use options::{Format, Options};

use super::Request;
use error::Problem;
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
}

/// What one row of a trace stands for.
enum Row {
    Request(Request),
    /// Consecutive keys of size 1.
    Run(RangeInclusive<u64>),
    /// Well formed, but no request: a write, a comment, a repeated header.
    Ignored,
    Blank,
}

/// A format's parser over its input. After a bad row it can go on.
trait Rows {
    fn next_row(&mut self) -> Result<Option<Row>, Problem>;
}

/// The requests of a trace, in order. It ends after the first error.
pub struct Reader<'a> {
    rows: Box<dyn Rows + 'a>,
    run: Option<RangeInclusive<u64>>,
    name: String,
    format: Format,
    layout: Layout,
    skip_bad_rows: bool,
    skipped: u64,
    first_skipped: Option<String>,
    ignored: u64,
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
        let (format, layout, rows) = Source::open(input, Arc::clone(&consumed))
            .and_then(|source| detect::parser(source, name, options))
            .map_err(|problem| ReadError::new(name, problem))?;
        Ok(Self {
            rows,
            run: None,
            name: name.to_owned(),
            format,
            layout,
            skip_bad_rows: options.skip_bad_rows,
            skipped: 0,
            first_skipped: None,
            ignored: 0,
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
        self.skipped
    }

    /// The line and the fault of the first row that was skipped.
    pub fn first_skipped(&self) -> Option<&str> {
        self.first_skipped.as_deref()
    }

    /// Sound rows so far that are not requests, such as writes and comments.
    pub fn rows_ignored(&self) -> u64 {
        self.ignored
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
        let why = match (&self.first_skipped, self.format) {
            (Some(first), _) => {
                format!(" (bad rows skipped: {}, the first at {first})", self.skipped)
            }
            (None, Format::AccessLog) => " (only GET requests count)".into(),
            (None, Format::Twitter) => " (only get and gets count)".into(),
            (None, _) => String::new(),
        };
        Problem::NotATrace(format!("read as {}, it has no requests{why}", self.format))
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Request, ReadError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while !self.finished {
            if let Some(key) = self.run.as_mut().and_then(Iterator::next) {
                self.any_request = true;
                return Some(Ok(Request { key, size: 1 }));
            }
            match self.rows.next_row() {
                Ok(Some(Row::Request(request))) => {
                    self.any_request = true;
                    return Some(Ok(request));
                }
                Ok(Some(Row::Run(keys))) => self.run = Some(keys),
                Ok(Some(Row::Ignored)) => self.ignored += 1,
                Ok(Some(Row::Blank)) => {}
                Err(Problem::BadRow { line, cause }) if self.skip_bad_rows => {
                    self.skipped += 1;
                    self.first_skipped.get_or_insert_with(|| format!("line {line}: {cause}"));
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
