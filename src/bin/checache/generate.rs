//! `checache generate`: synthetic requests, one key a line.

use std::io::{self, BufWriter, IsTerminal, Write};

use checache::model::{Gaps, ModelError, Traffic};
use checache::trace::synthetic::{Keys, Pattern};
use indicatif::ProgressBar;

use crate::output;

const EXAMPLES: &str = "\
Examples:
  checache generate --zipf 0.8 --catalogue 1000000 --requests 5000000 > steady.txt
  checache generate --zipf 1 --catalogue 100000 --hyper 10 --requests 1000000 --seed 7";

/// The keys and their popularities.
#[derive(clap::Args, Clone, Copy)]
pub struct ZipfArgs {
    /// Zipf exponent: the key of rank r is requested in proportion to r^-A
    #[arg(long, value_name = "A", allow_negative_numbers = true)]
    pub zipf: f64,
    /// Number of keys
    #[arg(long, value_name = "M")]
    pub catalogue: u64,
}

impl ZipfArgs {
    /// The traffic as the model takes it.
    pub fn traffic(self, gaps: Gaps) -> Result<Traffic, ModelError> {
        Ok(Traffic::zipf(self.zipf, self.catalogue)?.with_gaps(gaps))
    }

    /// The same traffic, request by request.
    pub fn keys(self, gaps: Gaps, seed: u64) -> Result<Keys, ModelError> {
        Pattern::Zipf { exponent: self.zipf, catalogue: self.catalogue, gaps }.keys(seed)
    }
}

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
    #[command(flatten)]
    zipf: ZipfArgs,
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
    let keys = args.zipf.keys(args.gaps.gaps()?, args.seed)?;
    // A bar would be drawn over keys that go to the terminal too.
    let bar = if io::stdout().is_terminal() {
        ProgressBar::hidden()
    } else {
        output::progress("generating", Some(args.requests))
    };
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    for (_, key) in (0..args.requests).zip(output::tracked(bar, keys)) {
        writeln!(out, "{key}")?;
    }
    Ok(out.flush()?)
}
