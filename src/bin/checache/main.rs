//! The `checache` command line.

mod advise;
mod demo;
mod figures;
mod generate;
mod goal;
mod input;
mod keys;
mod network;
mod output;
mod predict;
mod predict_trace;
mod replay;
mod sizes;
mod trace;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A cache that predicts its own hit ratio: run it on traces, or ask its model.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Replay(replay::Args),
    Advise(advise::Args),
    Figures(figures::Args),
    Generate(generate::Args),
    /// Show how a trace is read: its format, columns and requests
    Keys(keys::Args),
    Network(network::Args),
    Predict(predict::Args),
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Advise(args) => advise::run(args),
        Command::Figures(args) => figures::run(args),
        Command::Generate(args) => generate::run(args),
        Command::Keys(args) => keys::run(args),
        Command::Network(args) => network::run(args),
        Command::Predict(args) => predict::run(args),
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed too, the exit code is all that is left to say it.
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
