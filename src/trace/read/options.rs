//! What a user may say about a trace. Whatever is left unsaid is detected.

use std::fmt;

use encoding_rs::Encoding;

/// How to read a trace. The default detects everything and skips nothing.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The format of the content, under any compression.
    pub format: Option<Format>,
    /// The column or JSON field of the key: its name, or its number counted from 1.
    pub key_column: Option<String>,
    /// The column or JSON field of the size: its name, or its number counted from 1.
    pub size_column: Option<String>,
    /// Read sizes. Otherwise every request has size 1.
    pub weighted: bool,
    /// The encoding of text that has no byte-order mark.
    pub encoding: Option<&'static Encoding>,
    /// The character between columns. A space stands for any run of blanks.
    pub delimiter: Option<u8>,
    /// Whether the first row holds the names of the columns.
    pub header: Option<bool>,
    /// Lines to drop from the top before anything is detected.
    pub skip_lines: u64,
    /// Count bad rows and go on, where the first would otherwise be an error.
    pub skip_bad_rows: bool,
}

/// The layout of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    #[value(aliases = ["text", "txt"])]
    Keys,
    /// Columns between commas, semicolons, bars or spaces
    Csv,
    /// Columns between tabs
    Tsv,
    /// One JSON object a line
    #[value(alias = "ndjson")]
    Jsonl,
    /// An nginx or Apache log, common or combined
    #[value(aliases = ["nginx", "apache"])]
    AccessLog,
    /// ARC traces: first block, block count and two more numbers
    #[value(alias = "arc")]
    Lis,
    /// libCacheSim's 24-byte binary records
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    /// Twitter's cache traces
    Twitter,
}

impl fmt::Display for Format {
    /// Writes the name that `--format` takes.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).ok_or(fmt::Error)?;
        f.pad(value.get_name())
    }
}
