//! What a user may say about a trace. Whatever is left unsaid is detected.

use std::fmt;
use std::time::Duration;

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
    /// An nginx `log_format` or an Apache `LogFormat` that the lines were written with.
    pub log_format: Option<String>,
    /// The column or field of the host, which is part of the key.
    pub host_column: Option<String>,
    /// Leave the host's field out of the key.
    pub no_host: bool,
    /// The column or field of the method or operation.
    pub method_column: Option<String>,
    /// The methods or operations that are requests, in any case. If empty, the known reads.
    pub reads: Vec<String>,
    /// Take each row as one request, whatever its operation and its count.
    pub all_rows: bool,
    /// The column or field of the time.
    pub time_column: Option<String>,
    /// What a time that is a number counts. It is at most a second.
    pub time_unit: Option<Duration>,
    /// Whether times are read.
    pub times: Times,
    /// Keep each key's text for [`Reader::key_text`](super::Reader::key_text).
    pub keep_text: bool,
    /// It moves on with each byte that is taken from the input.
    pub progress: Option<indicatif::ProgressBar>,
}

/// How much the times of requests are needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Times {
    /// They need not be read.
    #[default]
    Skipped,
    /// They are read where the trace has them.
    IfAny,
    /// A trace or a row that has none is an error.
    Required,
}

/// The layout of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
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
    /// An nginx, Apache or Varnish log, common or combined, with or without a host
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
    /// W3C's extended log, as IIS and CloudFront write it
    #[value(aliases = ["iis", "cloudfront"])]
    W3c,
    /// An AWS Application or Classic Load Balancer's log
    #[value(aliases = ["alb", "elb"])]
    AwsAlb,
    /// An Amazon S3 server access log
    #[value(alias = "s3")]
    AwsS3,
    /// HAProxy's HTTP log
    Haproxy,
    /// Squid's native log
    Squid,
    /// The default log of Envoy or Istio
    #[value(alias = "istio")]
    Envoy,
    /// What MONITOR prints in Redis or Valkey
    #[value(alias = "redis")]
    RedisMonitor,
    /// name=value between spaces
    Logfmt,
    /// name:value between tabs
    Ltsv,
    /// The layout that --log-format gives
    #[value(hide = true)]
    LogFormat,
    /// cache2k's traces: each key is a big-endian 4-byte integer
    #[value(name = "cache2k")]
    Cache2k,
}

impl fmt::Display for Format {
    /// Writes the name that `--format` takes.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).ok_or(fmt::Error)?;
        f.pad(value.get_name())
    }
}
