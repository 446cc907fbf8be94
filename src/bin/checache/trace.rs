//! A trace as the commands take it: in batches, with its times, and with words on how it was read.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::ensure;
use checache::trace::Request;
use checache::trace::read::{Files, Options, ReadError};
use indicatif::ProgressBar;

use crate::output::{counted, grouped};
use crate::sizes::Sizes;

/// Requests handed on at once: enough for each of many caches to work with its memory warm.
pub const BATCH: usize = 1 << 16;
/// A request is out of order if it is behind an earlier one by this part of the time to live.
const LATE_PART: u32 = 2;
/// Slow responses are logged late. More than this share of them is a log that is not sorted.
const MOST_LATE: f64 = 0.05;

/// Consecutive requests.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub requests: &'a [Request],
    /// When each came, counted from the first and never going back. Empty with no time to live.
    pub times: &'a [Duration],
}

impl Batch<'_> {
    pub fn split_at(self, count: usize) -> (Self, Self) {
        let (requests, later) = self.requests.split_at(count);
        let (times, later_times) = self.times.split_at(count.min(self.times.len()));
        (Self { requests, times }, Self { requests: later, times: later_times })
    }

    /// Each request with its time, which is zero with no time to live.
    pub fn timed(self) -> impl Iterator<Item = (Request, Duration)> {
        let times = self.times.iter().copied().chain(std::iter::repeat(Duration::ZERO));
        self.requests.iter().copied().zip(times)
    }
}

/// What a [`Batch`] borrows.
#[derive(Default)]
pub struct Buffer {
    requests: Vec<Request>,
    times: Vec<Duration>,
}

impl Buffer {
    pub fn batch(&self) -> Batch<'_> {
        Batch { requests: &self.requests, times: &self.times }
    }
}

/// In microseconds.
#[derive(Clone, Copy)]
struct Span {
    first: i64,
    earliest: i64,
    latest: i64,
}

pub struct Trace {
    pub files: Files,
    pub ttl: Option<Duration>,
    /// `None` leaves each request the size that it was logged with.
    pub sizes: Option<Sizes>,
    pub progress: ProgressBar,
    requests: u64,
    span: Option<Span>,
    late: u64,
}

fn between(from: i64, to: i64) -> Duration {
    Duration::from_micros(to.abs_diff(from))
}

impl Trace {
    pub fn new(files: Files, options: &Options, ttl: Option<Duration>) -> Self {
        let progress = options.progress.clone().unwrap_or_else(ProgressBar::hidden);
        Self {
            files,
            ttl,
            sizes: options.weighted.then(Sizes::default),
            progress,
            requests: 0,
            span: None,
            late: 0,
        }
    }

    /// Replaces what the buffer holds by the next requests, at most `count`.
    pub fn fill(&mut self, buffer: &mut Buffer, count: usize) -> Result<(), ReadError> {
        buffer.requests.clear();
        buffer.times.clear();
        let mut statuses = Vec::new();
        while buffer.requests.len() < count
            && let Some(request) = self.files.next()
        {
            buffer.requests.push(request?);
            statuses.extend(self.sizes.as_ref().map(|_| self.files.status()));
            if let Some(time) = self.files.time() {
                let span =
                    self.span.get_or_insert(Span { first: time, earliest: time, latest: time });
                (span.earliest, span.latest) = (span.earliest.min(time), span.latest.max(time));
                let is_late = |ttl: Duration| {
                    between(time, span.latest) > (ttl / LATE_PART).max(Duration::from_secs(1))
                };
                self.late += u64::from(self.ttl.is_some_and(is_late));
            }
            if self.ttl.is_some() {
                buffer
                    .times
                    .push(self.span.map_or(Duration::ZERO, |it| between(it.first, it.latest)));
            }
        }
        if let Some(sizes) = &mut self.sizes {
            // Every command looks ahead over the same requests, and so finds the same sizes.
            let batches = buffer.requests.chunks_mut(BATCH).zip(statuses.chunks(BATCH));
            batches.for_each(|(requests, statuses)| sizes.settle(requests, statuses));
        }
        self.requests += buffer.requests.len() as u64;
        Ok(())
    }

    /// Hands the rest of the trace to `consume` in order, under a progress bar.
    pub fn read(&mut self, mut consume: impl FnMut(Batch)) -> anyhow::Result<()> {
        self.progress.reset();
        self.progress.set_position(self.files.bytes_consumed());
        let mut buffer = Buffer::default();
        loop {
            self.fill(&mut buffer, BATCH)?;
            if buffer.requests.is_empty() {
                break;
            }
            consume(buffer.batch());
        }
        self.progress.finish_and_clear();
        ensure!(
            self.late as f64 <= MOST_LATE * self.requests as f64,
            "{}: --ttl needs requests in order of time, and {} of {} come well after later ones: \
             sort the log, or name its files one by one, which merges them by time",
            self.files.name(),
            grouped(self.late),
            grouped(self.requests),
        );
        Ok(())
    }

    /// From the earliest request so far to the latest, if they have times that differ.
    pub fn duration(&self) -> Option<Duration> {
        self.span.map(|span| between(span.earliest, span.latest)).filter(|it| !it.is_zero())
    }

    pub fn requests_per_second(&self) -> Option<f64> {
        self.duration().map(|duration| self.requests as f64 / duration.as_secs_f64())
    }

    /// What was taken as the key, and which rows were left out.
    pub fn reading(&self) -> String {
        let (layout, tally) = (self.files.layout(), self.files.tally());
        let mut text = format!("Read as {}.", self.files.format());
        let is_one_field = |key: &String| layout.key_column.as_ref() == Some(key);
        let key = |key: &String| if is_one_field(key) { fields(key) } else { key.clone() };
        text.extend(layout.key.iter().map(|it| format!(" The key is {}.", key(it))));
        text.extend(layout.size_column.iter().map(|it| format!(" Sizes are from {}.", fields(it))));
        let count =
            |column: &String| format!(" A row's number of requests is in {}.", fields(column));
        text.extend(layout.count_column.iter().map(count));
        if tally.ignored() > 0 {
            text +=
                &format!(" Left out {}: {}.", counted(tally.ignored(), "row"), tally.in_words());
        }
        if tally.has_operations() {
            text += " Only reads count; see --reads and --all-rows.";
        }
        text.replace(char::is_control, " ")
    }

    /// The doubts about the reading, and the bad rows that were skipped.
    pub fn warnings(&self) -> Vec<String> {
        let tally = self.files.tally();
        let skipped =
            |first| format!("skipped {}, first {first}", counted(tally.skipped(), "bad row"));
        self.files
            .layout()
            .notes
            .iter()
            .cloned()
            .chain(tally.first_skipped().map(skipped))
            .collect()
    }

    /// Puts the warnings on standard error. Call it after reading.
    pub fn warn(&self) {
        self.warnings().iter().for_each(|warning| self.warn_of(warning));
    }

    pub fn warn_of(&self, warning: &str) {
        let warning = format!("warning: {}: {warning}", self.files.name());
        // A closed standard error must not cost the result.
        let _ = writeln!(io::stderr(), "{}", warning.replace(char::is_control, " "));
    }
}

/// A layout's names or numbers of columns, such as `size + key_size`, as part of a sentence.
fn fields(columns: &str) -> String {
    let field = |column: &str| match column.parse::<u64>() {
        Ok(number) => format!("field {number}"),
        Err(_) => format!("the field `{column}`"),
    };
    columns.split(" + ").map(field).collect::<Vec<_>>().join(" plus ")
}
