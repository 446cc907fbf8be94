//! `checache generate`: synthetic requests, one key a line.

use std::io::{self, BufWriter, IsTerminal, Write};

use checache::model::{Gaps, ModelError};
use checache::trace::synthetic::Pattern;

use crate::output;

const EXAMPLES: &str = "\
Examples:
  checache generate --zipf 0.8 --catalogue 1000000 --requests 5000000 > steady.txt
  checache generate --zipf 1 --catalogue 100000 --hyper 10 --requests 1000000 --seed 7";

/// The law of the gaps between a key's requests.
#[derive(clap::Args)]
pub struct GapArgs {
    /// Bursty requests: Z gaps Z times shorter than the mean for each one Z times longer
    #[arg(long, value_name = "Z", conflicts_with = "pareto", allow_negative_numbers = true)]
    hyper: Option<f64>,
    /// Heavy-tailed gaps, with tail exponent G above 1
    #[arg(long, value_name = "G", allow_negative_numbers = true)]
    pareto: Option<f64>,
}

impl GapArgs {
    /// The law asked for; independent requests if none was.
    pub fn gaps(&self) -> Result<Gaps, ModelError> {
        match (self.hyper, self.pareto) {
            (Some(z), _) => Gaps::hyper(z),
            (_, Some(gamma)) => Gaps::pareto(gamma),
            _ => Ok(Gaps::independent()),
        }
    }
}

/// Print synthetic requests, one key a line
///
/// Keys are numbered from 1, the most popular first. The traffic is stationary from the first
/// line, and the same seed gives the same lines.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Zipf exponent: the key of rank r is requested in proportion to r^-A
    #[arg(long, value_name = "A", allow_negative_numbers = true)]
    zipf: f64,
    /// Number of keys
    #[arg(long, value_name = "M")]
    catalogue: u64,
    #[command(flatten)]
    gaps: GapArgs,
    /// Number of requests to print
    #[arg(long, value_name = "N")]
    requests: u64,
    /// Seed of the random numbers
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let gaps = args.gaps.gaps()?;
    let keys = Pattern::Zipf { exponent: args.zipf, catalogue: args.catalogue, gaps };
    let keys = keys.keys(args.seed)?;
    // A bar would be drawn over keys that go to the terminal too.
    let bar =
        (!io::stdout().is_terminal()).then(|| output::progress("generating", Some(args.requests)));
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    for (done, key) in (0..args.requests).zip(keys) {
        writeln!(out, "{key}")?;
        if let Some(bar) = bar.as_ref().filter(|_| done % (1 << 16) == 0) {
            bar.set_position(done);
        }
    }
    Ok(out.flush()?)
}
