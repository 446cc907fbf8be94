//! The flags that say how a trace is read, shared by every command that takes one.

use std::io::{self, Write};
use std::path::Path;

use checache::trace::Request;
use checache::trace::read::{Format, Options, ReadError, Reader};
use encoding_rs::Encoding;

use crate::output;

/// Requests handed on at once: enough for each of many caches to work with its memory warm.
pub const BATCH: usize = 1 << 16;

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Reading the trace")]
pub struct Input {
    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,

    /// The column or JSON field of the key: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,

    /// The column or JSON field of the size, for --weighted: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    size_column: Option<String>,

    /// Give each request its size from the trace, instead of 1
    #[arg(long)]
    pub weighted: bool,

    /// The encoding of text with no byte-order mark, such as utf-16le or shift_jis
    #[arg(long, value_parser = encoding)]
    encoding: Option<&'static Encoding>,

    /// What separates columns: one character, `tab` or `space` [default: detected]
    #[arg(long, value_parser = delimiter)]
    delimiter: Option<u8>,

    /// The first row names the columns
    #[arg(long, conflicts_with = "no_header")]
    header: bool,

    /// The first row is a request
    #[arg(long)]
    no_header: bool,

    /// Drop this many lines from the top, such as a title
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip_lines: u64,

    /// Skip and count bad rows instead of stopping at the first
    #[arg(long)]
    skip_bad_rows: bool,
}

impl Input {
    /// Opens a file, or standard input for `-`. Call [`warn_of_skipped_rows`] after reading it.
    pub fn open(&self, trace: &Path) -> Result<Reader<'static>, ReadError> {
        let options = Options {
            format: self.format,
            key_column: self.key_column.clone(),
            size_column: self.size_column.clone(),
            weighted: self.weighted,
            encoding: self.encoding,
            delimiter: self.delimiter,
            header: (self.header || self.no_header).then_some(self.header),
            skip_lines: self.skip_lines,
            skip_bad_rows: self.skip_bad_rows,
        };
        Reader::open(trace, &options)
    }
}

/// Hands the rest of the trace to `consume` in order, under a progress bar.
pub fn read_in_batches(
    reader: &mut Reader,
    mut consume: impl FnMut(&[Request]),
) -> Result<(), ReadError> {
    let progress = output::progress("bytes read", reader.bytes_total());
    let mut batch = Vec::with_capacity(BATCH);
    loop {
        batch.clear();
        for request in reader.by_ref().take(BATCH) {
            batch.push(request?);
        }
        if batch.is_empty() {
            return Ok(());
        }
        consume(&batch);
        progress.set_position(reader.bytes_consumed());
    }
}

/// Says on standard error how many bad rows were skipped, if any were.
pub fn warn_of_skipped_rows(reader: &Reader) {
    if let Some(first) = reader.first_skipped() {
        let (name, count) = (reader.name(), reader.rows_skipped());
        let rows = if count == 1 { "row" } else { "rows" };
        // A closed standard error must not cost the result.
        let _ =
            writeln!(io::stderr(), "warning: {name}: skipped {count} bad {rows}, first {first}");
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .or_else(|| Encoding::for_label_no_replacement(label.replace('-', "").as_bytes()))
        .ok_or("expected a name such as utf-8, utf-16le, utf-16be, windows-1252, shift_jis or gbk")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !matches!(byte, b'"' | b'\n' | b'\r') => Ok(byte),
        _ => Err("expected `tab`, `space` or one ASCII character other than a quote"),
    }
}

/// Parses one capacity of a comma list.
pub fn capacity(text: &str) -> Result<u64, &'static str> {
    match text.trim().as_bytes() {
        [b'0', b'0'..=b'9', ..] => {
            Err("commas separate capacities: write 10000 for ten thousand, not 10,000")
        }
        _ => text.trim().parse().or(Err("expected a whole number below 2^64, such as 10000")),
    }
}
