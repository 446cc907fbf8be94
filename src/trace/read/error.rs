//! Why a trace cannot be read, in words that say what to do about it.

use std::io;

const ACCEPTED: &str = "a trace is one key a line, CSV, TSV, JSON Lines, the log of a web server, \
    proxy or CDN, or another format that --help lists; plain, gzip, zstd or xz; in files, or `-` \
    for standard input";

/// A trace that cannot be read. The message names the trace, the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{trace}: {problem}")]
pub struct ReadError {
    trace: String,
    problem: Box<Problem>,
}

impl ReadError {
    pub(super) fn new(trace: &str, problem: Problem) -> Self {
        Self { trace: trace.to_owned(), problem: Box::new(problem) }
    }

    /// Whether the trace is sound but has no requests.
    pub(super) fn is_empty(&self) -> bool {
        matches!(*self.problem, Problem::Empty(_) | Problem::NoReads(_))
    }

    /// The line at fault, counted from 1, if there is one.
    pub fn line(&self) -> Option<u64> {
        match *self.problem {
            Problem::LongLine { line }
            | Problem::BadRow { line, .. }
            | Problem::Unclear { line, .. } => Some(line),
            _ => None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot be opened: {0}; {ACCEPTED}")]
    Open(io::Error),
    #[error("{0}")]
    Io(io::Error),
    #[error("{0}; {ACCEPTED}")]
    NotATrace(String),
    #[error("{0}; {ACCEPTED}")]
    Empty(String),
    #[error("{0}")]
    NoReads(String),
    #[error("{0}")]
    Flags(String),
    #[error("line {line} is longer than the limit of 1 MiB; a trace has one request a line")]
    LongLine { line: u64 },
    #[error("line {line}: {cause}; --skip-bad-rows skips such rows and counts them{}", title_hint(*.line))]
    BadRow { line: u64, cause: String },
    #[error("line {line}: {cause}")]
    Unclear { line: u64, cause: String },
}

impl Problem {
    /// The message, less its line.
    pub(super) fn cause(self) -> String {
        match self {
            Self::Unclear { cause, .. } => cause,
            other => other.to_string(),
        }
    }
}

fn title_hint(line: u64) -> &'static str {
    if line == 1 { ", and --skip-lines drops a title" } else { "" }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
