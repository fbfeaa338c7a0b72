//! The `rorqual` command.

mod abci;
mod cluster;
mod commands;
mod daemon;
mod http;
mod lines;
mod load;
mod node_args;
mod options;
mod signals;
mod terminal;
mod terms;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// A Byzantine fault tolerant sequencer. Start with `rorqual localnet`.
#[derive(Parser)]
#[command(name = "rorqual", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<terminal::ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
