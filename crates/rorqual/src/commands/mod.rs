//! A file for each command.

mod enclave;
mod sim;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a software enclave alone
    Enclave(enclave::Args),
    Sim(sim::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Enclave(args) => enclave::run(args),
            Self::Sim(args) => sim::run(args),
        }
    }
}
