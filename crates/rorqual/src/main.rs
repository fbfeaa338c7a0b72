//! The `rorqual` command.

mod commands;
mod options;
mod terminal;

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
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
