//! `rorqual completions` prints a shell's completion script.

use anyhow::Result;
use clap_complete::Shell;

use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    shell: Shell,
}

pub fn run(args: Args, mut cli: clap::Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "rorqual", &mut script);
    terminal::print(&String::from_utf8(script)?)
}
