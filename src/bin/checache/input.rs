//! The flags that say how a trace is read, shared by every command that takes one.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use checache::trace::read::{Files, Format, Options, ReadError, Times};
use encoding_rs::Encoding;

use crate::output;
use crate::trace::Trace;

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Reading the trace")]
pub struct Input {
    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,

    /// The nginx log_format or Apache LogFormat that the log was written with, in single quotes
    #[arg(long, value_name = "STRING", conflicts_with = "format", allow_hyphen_values = true)]
    log_format: Option<String>,

    /// The column or JSON field of the key: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,

    /// The column or JSON field of the size, for --weighted: a name, or a number from 1
    #[arg(long, value_name = "COLUMN")]
    size_column: Option<String>,

    /// The column or field of the host, which is part of the key
    #[arg(long, value_name = "COLUMN", conflicts_with = "no_host")]
    host_column: Option<String>,

    /// Leave the host's column out of the key
    #[arg(long)]
    no_host: bool,

    /// The column or field of the method or operation
    #[arg(long, value_name = "COLUMN", conflicts_with = "all_rows")]
    method_column: Option<String>,

    /// The methods or operations that are requests [default: GET and other reads]
    #[arg(long, value_name = "OP,..", value_delimiter = ',', conflicts_with = "all_rows")]
    reads: Vec<String>,

    /// Take each row as one request, whatever its operation and its op_count
    #[arg(long)]
    all_rows: bool,

    /// The column or field of the time
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,

    /// What a time that is a number counts: s, ms, us or ns [default: detected if it is a date]
    #[arg(long, value_name = "UNIT", value_parser = time_unit)]
    time_unit: Option<Duration>,

    /// Read several files one after another as given, instead of in order of time
    #[arg(long)]
    keep_order: bool,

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
    /// Opens files, or standard input for `-`. Times are read if there is a time to live.
    pub fn open(&self, paths: &[PathBuf], ttl: Option<Duration>) -> Result<Trace, ReadError> {
        self.open_with(paths, ttl, |_| {})
    }

    /// The same, for a command that needs more of each request.
    pub fn open_with(
        &self,
        paths: &[PathBuf],
        ttl: Option<Duration>,
        adjust: impl FnOnce(&mut Options),
    ) -> Result<Trace, ReadError> {
        let length =
            |path: &PathBuf| path.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        let mut options = Options {
            format: self.format,
            key_column: self.key_column.clone(),
            size_column: self.size_column.clone(),
            weighted: self.weighted,
            encoding: self.encoding,
            delimiter: self.delimiter,
            header: (self.header || self.no_header).then_some(self.header),
            skip_lines: self.skip_lines,
            skip_bad_rows: self.skip_bad_rows,
            log_format: self.log_format.clone(),
            host_column: self.host_column.clone(),
            no_host: self.no_host,
            method_column: self.method_column.clone(),
            reads: self.reads.iter().map(|read| read.trim().to_owned()).collect(),
            all_rows: self.all_rows,
            time_column: self.time_column.clone(),
            time_unit: self.time_unit,
            times: if ttl.is_some() { Times::Required } else { Times::Skipped },
            keep_text: false,
            progress: Some(output::progress("bytes read", paths.iter().map(length).sum())),
        };
        adjust(&mut options);
        Ok(Trace::new(Files::open(paths, &options, self.keep_order)?, &options, ttl))
    }
}

fn time_unit(text: &str) -> Result<Duration, &'static str> {
    let power = ["ns", "us", "ms", "s"].iter().position(|&unit| unit == text);
    Ok(Duration::from_nanos(1000u64.pow(power.ok_or("expected s, ms, us or ns")? as u32)))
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
        [b'0'..=b'9', .., b'B' | b'b'] => text
            .trim()
            .parse()
            .map(|ByteSize(bytes)| bytes)
            .or(Err("expected a size such as 500MB or 2GiB")),
        _ => text.trim().parse().or(Err("expected a whole number below 2^64, such as 10000")),
    }
}
