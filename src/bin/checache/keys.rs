//! `checache keys`: how a trace is read.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use checache::trace::read::{Files, Layout};

use crate::input::Input;
use crate::trace::Trace;

const EXAMPLES: &str = "\
Examples:
  checache keys access.log.gz
  checache keys requests.csv --key-column url --size-column bytes --weighted
  checache keys events.jsonl --key-column request.uri --print | head
  checache keys access.log* --log-format '$host [$time_local] \"$request\" $status $bytes_sent'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace: files, plain or compressed, or `-` for standard input
    #[arg(required = true)]
    trace: Vec<PathBuf>,

    /// Print the requests instead: a key a line, or `key,size` with --weighted
    #[arg(long, conflicts_with = "json")]
    print: bool,

    /// Print keys that are text as their hashes, which give nothing away
    #[arg(long, requires = "print")]
    hashes: bool,

    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    input: Input,
}

#[derive(serde::Serialize)]
struct Summary<'a> {
    format: String,
    #[serde(flatten)]
    layout: &'a Layout,
    requests: u64,
    total_size: Option<u128>,
    rows_ignored: u64,
    rows_skipped: u64,
    /// The ignored rows by their operation or other reason.
    left_out: BTreeMap<String, u64>,
    #[serde(skip)]
    left_out_in_words: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let keep_text = args.print && !args.hashes;
    let mut trace = args.input.open_with(&args.trace, None, |it| {
        it.keep_text = keep_text;
        // A bar would break up the keys.
        it.progress.take_if(|_| args.print && io::stdout().is_terminal());
    })?;
    trace.sizes = None;
    let mut out = BufWriter::new(io::stdout().lock());
    if args.print {
        print_requests(&mut trace.files, args.input.weighted, &mut out)?;
    } else {
        let summary = Summary::of(&mut trace, args.input.weighted)?;
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&summary)?)?;
        } else {
            summary.print(&mut out)?;
        }
    }
    out.flush()?;
    trace.progress.finish_and_clear();
    trace.warn();
    Ok(())
}

fn print_requests(files: &mut Files, weighted: bool, out: &mut impl Write) -> anyhow::Result<()> {
    if weighted {
        writeln!(out, "key,size")?;
    }
    while let Some(request) = files.next() {
        let request = request?;
        match files.key_text() {
            Some(key) if weighted => write!(out, "{}", cell(&printable(&key)))?,
            Some(key) => write!(out, "{}", printable(&key))?,
            None => write!(out, "{}", request.key)?,
        }
        if weighted {
            write!(out, ",{}", request.size)?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// With nothing that ends the line or that a terminal would act on.
fn printable(key: &str) -> Cow<'_, str> {
    let escape = |char: char| {
        if char.is_control() { char.escape_default().to_string() } else { char.into() }
    };
    if key.contains(char::is_control) { key.chars().map(escape).collect() } else { key.into() }
}

/// As a cell of a CSV file that a spreadsheet takes for text, not for a formula.
fn cell(key: &str) -> Cow<'_, str> {
    let mark = if key.starts_with(['=', '+', '-', '@', '\'']) { "'" } else { "" };
    match mark.is_empty() && !key.contains([',', ';', '"', '#']) {
        true => key.into(),
        false => format!("\"{mark}{}\"", key.replace('"', "\"\"")).into(),
    }
}

impl<'a> Summary<'a> {
    fn of(trace: &'a mut Trace, weighted: bool) -> anyhow::Result<Self> {
        let (mut requests, mut total_size) = (0, 0);
        trace.read(|batch| {
            requests += batch.requests.len() as u64;
            total_size += batch.requests.iter().map(|it| u128::from(it.size)).sum::<u128>();
        })?;
        let tally = trace.files.tally();
        Ok(Self {
            format: trace.files.format().to_string(),
            layout: trace.files.layout(),
            requests,
            total_size: weighted.then_some(total_size),
            rows_ignored: tally.ignored(),
            rows_skipped: tally.skipped(),
            left_out: tally.reasons().into_iter().collect(),
            left_out_in_words: tally.in_words(),
        })
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let layout = self.layout;
        let count = |rows: u64| (rows > 0).then(|| rows.to_string());
        let rows = [
            ("format", Some(self.format.clone())),
            ("compression", layout.compression.map(String::from)),
            ("encoding", layout.encoding.map(String::from)),
            ("delimiter", layout.delimiter.map(|delimiter| format!("{delimiter:?}"))),
            ("header", layout.header_line.map(|line| format!("line {line}"))),
            ("data from", (layout.first_line > 1).then(|| format!("line {}", layout.first_line))),
            ("columns", (!layout.columns.is_empty()).then(|| layout.columns.join(", "))),
            ("key column", layout.key_column.clone().filter(|_| layout.key == layout.key_column)),
            ("key", layout.key.clone().filter(|_| layout.key != layout.key_column)),
            ("size column", layout.size_column.clone()),
            ("operation", layout.method_column.clone()),
            ("count", layout.count_column.clone()),
            ("time", layout.time_column.clone()),
            ("requests", Some(self.requests.to_string())),
            ("total size", self.total_size.map(|size| size.to_string())),
            (
                "other rows",
                count(self.rows_ignored).map(|it| format!("{it}: {}", self.left_out_in_words)),
            ),
            ("bad rows", count(self.rows_skipped)),
        ];
        for (label, value) in rows {
            if let Some(value) = value {
                writeln!(out, "{label:<13}{}", value.replace(char::is_control, " "))?;
            }
        }
        Ok(())
    }
}
