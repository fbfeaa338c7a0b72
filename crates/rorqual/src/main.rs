//! The `rorqual` command.

// The commands that the small build leaves out share helpers with the rest.
#![cfg_attr(not(feature = "full"), allow(dead_code))]

#[cfg(feature = "full")]
mod abci;
mod cluster;
mod commands;
mod daemon;
mod lines;
mod load;
mod node_args;
mod node_client;
mod options;
mod parameters;
mod signals;
mod stderr;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// A Byzantine fault tolerant sequencer. Start with `rorqual localnet`.
#[derive(Parser)]
#[command(name = "rorqual", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let code = match Cli::parse().command.run(Cli::command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<terminal::StdoutClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            stderr::tell(format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    };
    stderr::flush();
    code
}
