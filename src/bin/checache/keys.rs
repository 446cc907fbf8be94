//! `checache keys`: how a trace is read.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use checache::trace::read::{Layout, Reader};

use crate::input::{Input, read_in_batches, warn_of_skipped_rows};

const EXAMPLES: &str = "\
Examples:
  checache keys access.log.gz
  checache keys requests.csv --key-column url --size-column bytes --weighted
  checache keys events.jsonl --key-column request.uri --print | head
  zcat access.log.*.gz | checache keys - --skip-bad-rows";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace: a file, plain or compressed, or `-` for standard input
    trace: PathBuf,

    /// Print the requests instead: a key a line, text as its hash; `key,size` with --weighted
    #[arg(long, conflicts_with = "json")]
    print: bool,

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
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut reader = args.input.open(&args.trace)?;
    let mut out = BufWriter::new(io::stdout().lock());
    if args.print {
        print_requests(&mut reader, args.input.weighted, &mut out)?;
    } else {
        let summary = Summary::of(&mut reader, args.input.weighted)?;
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&summary)?)?;
        } else {
            summary.print(&mut out)?;
        }
    }
    out.flush()?;
    warn_of_skipped_rows(&reader);
    Ok(())
}

fn print_requests(reader: &mut Reader, weighted: bool, out: &mut impl Write) -> anyhow::Result<()> {
    if weighted {
        writeln!(out, "key,size")?;
    }
    for request in reader {
        let request = request?;
        if weighted {
            writeln!(out, "{},{}", request.key, request.size)?;
        } else {
            writeln!(out, "{}", request.key)?;
        }
    }
    Ok(())
}

impl<'a> Summary<'a> {
    fn of(reader: &'a mut Reader, weighted: bool) -> anyhow::Result<Self> {
        let (mut requests, mut total_size) = (0, 0);
        read_in_batches(reader, |batch| {
            requests += batch.len() as u64;
            total_size += batch.iter().map(|request| u128::from(request.size)).sum::<u128>();
        })?;
        Ok(Self {
            format: reader.format().to_string(),
            layout: reader.layout(),
            requests,
            total_size: weighted.then_some(total_size),
            rows_ignored: reader.rows_ignored(),
            rows_skipped: reader.rows_skipped(),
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
            ("key column", layout.key_column.clone()),
            ("size column", layout.size_column.clone()),
            ("requests", Some(self.requests.to_string())),
            ("total size", self.total_size.map(|size| size.to_string())),
            ("other rows", count(self.rows_ignored)),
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
