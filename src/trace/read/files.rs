//! Several files as one trace.
//!
//! Logs that have dates are merged by them, whatever order they are given in. A file is opened
//! when its turn comes, so memory follows the number that overlap, not the number given.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

use super::error::{Problem, ReadError};
use super::fields::MICROS;
use super::layout::Layout;
use super::options::{Format, Options, Times};
use super::reader::Reader;
use super::tally::Tally;
use crate::trace::Request;

/// Well within the usual limit on open files. Further files that overlap these wait for them.
const MAX_OPEN: usize = 200;
/// Times before the year 2000 count from a trace's own start, and say nothing of other files.
const EARLIEST_DATE: i64 = 946_684_800 * MICROS;

/// The requests of one or more files, in order. It ends after the first error.
pub struct Files {
    name: String,
    options: Options,
    format: Format,
    layout: Layout,
    /// Each with the time of its first request, if the files are merged.
    waiting: VecDeque<(PathBuf, Option<i64>)>,
    /// The file of the last request, and its place in the order.
    current: Option<(Reader<'static>, usize)>,
    /// The other open files by the time of their next request, which has been read.
    turns: BinaryHeap<Reverse<(i64, usize)>>,
    held: Vec<Option<Box<(Reader<'static>, Request)>>>,
    /// The time after which another file may be next.
    until: i64,
    any_request: bool,
    /// Why the first file with no requests had none.
    empty: Option<ReadError>,
    closed: Tally,
    closed_bytes: u64,
    total: Option<u64>,
}

/// A rotated log's name, and its age: `access.log.2.gz` is older than `access.log.1`.
fn rotation(path: &Path) -> (PathBuf, Reverse<u32>) {
    let is_compressed =
        path.extension().is_some_and(|it| ["gz", "zst", "xz"].iter().any(|known| it == *known));
    let path = if is_compressed { path.with_extension("") } else { path.to_owned() };
    let age =
        path.extension().and_then(|it| it.to_str().filter(|it| it.len() < 4)?.parse::<u32>().ok());
    age.map_or((path.clone(), Reverse(0)), |age| (path.with_extension(""), Reverse(age + 1)))
}

/// The files with the time of each one's first request, oldest first. They have no times unless
/// all do. A file with no requests goes last.
fn in_order(
    paths: &[PathBuf],
    options: &Options,
) -> Result<Vec<(PathBuf, Option<i64>)>, ReadError> {
    let mut paths = paths.to_vec();
    let log = paths.first().map(|path| rotation(path).0).unwrap_or_default();
    // `part.1` and `part.2` count up, unless there is a `part` that they were rotated from.
    let is_rotated = log.extension().is_some_and(|it| it == "log")
        || paths.iter().any(|path| rotation(path).1 == Reverse(0));
    if is_rotated && paths.iter().all(|path| rotation(path).0 == log) {
        paths.sort_by_key(|path| rotation(path).1);
    }
    let untimed = paths.iter().map(|path| (path.clone(), None)).collect();
    let mut timed = Vec::new();
    for path in paths {
        // A pipe can be read only once.
        if !path.is_file() {
            return Ok(untimed);
        }
        let first = Reader::open(&path, options).and_then(|mut reader| {
            reader.next().transpose()?;
            Ok(reader.time())
        });
        match first {
            Ok(Some(time @ EARLIEST_DATE..)) => timed.push((path, Some(time))),
            Ok(_) => return Ok(untimed),
            Err(error) if error.is_empty() => timed.push((path, Some(i64::MAX))),
            Err(error) => return Err(error),
        }
    }
    timed.sort_by_key(|&(_, time)| time);
    Ok(timed)
}

impl Files {
    /// Opens files, or standard input for `-`. With `as_given` they are read one after another.
    pub fn open(paths: &[PathBuf], options: &Options, as_given: bool) -> Result<Self, ReadError> {
        let mut options = options.clone();
        let waiting = if as_given || paths.len() == 1 {
            paths.iter().map(|path| (path.clone(), None)).collect()
        } else {
            options.times = options.times.max(Times::IfAny);
            let waiting = in_order(paths, &options)?;
            options.progress.iter().for_each(ProgressBar::reset);
            waiting
        };
        let length = |path: &PathBuf| {
            let about = path.metadata().ok().filter(|about| about.is_file());
            about.filter(|_| path != Path::new("-")).map(|about| about.len())
        };
        let mut files = Self {
            name: String::new(),
            options,
            format: Format::Keys,
            layout: Layout::default(),
            waiting: waiting.into(),
            current: None,
            turns: BinaryHeap::new(),
            held: Vec::new(),
            until: i64::MIN,
            any_request: false,
            empty: None,
            closed: Tally::default(),
            closed_bytes: 0,
            total: paths.iter().map(length).sum(),
        };
        while files.current.is_none() && !files.waiting.is_empty() {
            files.open_next()?;
        }
        let Some((first, _)) = &files.current else {
            let none = || ReadError::new("the trace", Problem::Empty("no file is given".into()));
            return Err(files.empty.unwrap_or_else(none));
        };
        files.name = match paths.len() {
            1 => first.name().to_owned(),
            2 => format!("{} and 1 more file", first.name()),
            count => format!("{} and {} more files", first.name(), count - 1),
        };
        Ok(files)
    }

    /// Makes the next waiting file the current one, unless it is empty.
    fn open_next(&mut self) -> Result<(), ReadError> {
        let Some((path, _)) = self.waiting.pop_front() else { return Ok(()) };
        let reader = match Reader::open(path, &self.options) {
            Ok(reader) => reader,
            Err(error) => return self.pass_over(error),
        };
        if self.held.is_empty() {
            (self.format, self.layout) = (reader.format(), reader.layout().clone());
        } else {
            self.compare(&reader)?;
        }
        self.current = Some((reader, self.held.len()));
        self.held.push(None);
        self.until = self.next_turn().map_or(i64::MAX, |(time, _)| time);
        Ok(())
    }

    /// A log that was just rotated is empty, which is an error only if all are.
    fn pass_over(&mut self, error: ReadError) -> Result<(), ReadError> {
        if !error.is_empty() {
            return Err(error);
        }
        self.empty.get_or_insert(error);
        Ok(())
    }

    fn compare(&mut self, other: &Reader) -> Result<(), ReadError> {
        let (format, theirs) = (other.format(), other.layout());
        // Any text passes for keys, such as an error log that a pattern caught.
        if (format == Format::Keys) != (self.format == Format::Keys) {
            let cause = format!(
                "it reads as {format}, and the files before it as {}: leave it out, or pass --format",
                self.format
            );
            return Err(ReadError::new(other.name(), Problem::Flags(cause)));
        }
        let differs = theirs.key.as_ref().filter(|_| theirs.key != self.layout.key);
        let differs = differs.map(|key| format!("in some files the key is {key}"));
        for note in theirs.notes.iter().cloned().chain(differs) {
            if !self.layout.notes.contains(&note) {
                self.layout.notes.push(note);
            }
        }
        Ok(())
    }

    /// The time and the place of the file that is next, other than the current one.
    fn next_turn(&self) -> Option<(i64, usize)> {
        let unopened = self.waiting.front().filter(|_| self.turns.len() < MAX_OPEN);
        let unopened = unopened.map(|(_, time)| (time.unwrap_or(i64::MAX), self.held.len()));
        self.turns.peek().map(|turn| turn.0).into_iter().chain(unopened).min()
    }

    /// Goes on after the current file gave something other than a request whose turn it is.
    #[cold]
    fn change_file(
        &mut self,
        mut read: Option<Result<Request, ReadError>>,
    ) -> Result<Option<Request>, ReadError> {
        loop {
            match (read, self.current.take()) {
                (Some(Ok(request)), Some((reader, place))) => {
                    self.turns.push(Reverse((reader.time().unwrap_or(i64::MIN), place)));
                    self.held[place] = Some(Box::new((reader, request)));
                }
                (end, current) => {
                    if let Some((reader, _)) = current {
                        self.closed
                            .add(reader.tally(), Some(reader.name()).filter(|&it| it != self.name));
                        self.closed_bytes += reader.bytes_consumed();
                    }
                    end.transpose().map_or_else(|error| self.pass_over(error), |_| Ok(()))?;
                }
            }
            let Some((_, place)) = self.next_turn() else {
                return self.empty.take().filter(|_| !self.any_request).map_or(Ok(None), Err);
            };
            if let Some((reader, request)) =
                self.held.get_mut(place).and_then(Option::take).map(|it| *it)
            {
                self.turns.pop();
                self.current = Some((reader, place));
                self.until = self.next_turn().map_or(i64::MAX, |(time, _)| time);
                return Ok(Some(request));
            }
            self.open_next()?;
            read = self.current.as_mut().and_then(|(reader, _)| reader.next());
        }
    }

    fn open_readers(&self) -> impl Iterator<Item = &Reader<'static>> {
        let held = self.turns.iter().filter_map(|turn| self.held[turn.0.1].as_ref());
        held.map(|held| &held.0).chain(self.current.as_ref().map(|current| &current.0))
    }

    /// The trace's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first file's format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The first file's layout, with the notes on all files so far.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The rows that were no requests, in the files that have been read to their end.
    pub fn tally(&self) -> &Tally {
        &self.closed
    }

    /// See [`Reader::time`].
    pub fn time(&self) -> Option<i64> {
        self.current.as_ref()?.0.time()
    }

    /// See [`Reader::status`].
    pub fn status(&self) -> Option<u16> {
        self.current.as_ref()?.0.status()
    }

    /// See [`Reader::key_text`].
    pub fn key_text(&self) -> Option<std::borrow::Cow<'_, str>> {
        self.current.as_ref()?.0.key_text()
    }

    /// Bytes taken from the files so far, before decompression.
    pub fn bytes_consumed(&self) -> u64 {
        self.closed_bytes + self.open_readers().map(Reader::bytes_consumed).sum::<u64>()
    }

    /// The length of all the files, if they are regular ones and so can be read again.
    pub fn bytes_total(&self) -> Option<u64> {
        self.total
    }
}

impl Iterator for Files {
    type Item = Result<Request, ReadError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (reader, _) = self.current.as_mut()?;
        let next = match reader.next() {
            Some(Ok(request)) if reader.time() <= Some(self.until) => Some(Ok(request)),
            read => self.change_file(read).transpose(),
        };
        self.any_request = true;
        next
    }
}
