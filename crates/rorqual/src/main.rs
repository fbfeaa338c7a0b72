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
mod stderr;
mod terminal;
mod terms;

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
    let code = match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<terminal::ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            stderr::tell(format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    };
    stderr::flush();
    code
}
