//! A file for each command.

mod attest;
mod bench;
mod compare;
mod completions;
mod enclave;
mod init;
mod localnet;
mod run;
mod sim;
mod status;
mod submit;
mod tail;
mod verify;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a whole network on this machine, creating it if need be
    Localnet(localnet::Args),
    /// Write the genesis, keys and settings of a new network
    Init(init::Args),
    /// Run one member
    Run(run::Args),
    /// Run a software enclave alone
    Enclave(enclave::Args),
    /// Send transactions, one a line, and wait until all are ordered
    Submit(submit::Args),
    /// Print the log
    Tail(tail::Args),
    /// Show a member and its view of the others
    Status(status::Args),
    /// Check a transaction's proof, the sealing key, or evidence of a broken enclave, offline
    Verify(verify::Args),
    /// Check evidence from TEE hardware, offline
    #[command(subcommand)]
    Attest(attest::Command),
    /// Run the protocol in virtual time, and check its properties
    Sim(sim::Args),
    /// Compare the four broadcasts in simulated runs, as the paper's Table 1 does
    Compare(compare::Args),
    /// Measure real members on this machine under a fixed load
    Bench(bench::Args),
    /// Print completions for a shell, as in `source <(rorqual completions bash)`
    Completions(completions::Args),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Localnet(args) => block_on(localnet::run(args)),
            Self::Init(args) => init::run(args),
            Self::Run(args) => run::run(args),
            Self::Enclave(args) => enclave::run(args),
            Self::Submit(args) => block_on(submit::run(args)),
            Self::Tail(args) => block_on(tail::run(args)),
            Self::Status(args) => block_on(status::run(args)),
            Self::Verify(args) => verify::run(args),
            Self::Attest(command) => attest::run(command),
            Self::Sim(args) => sim::run(args),
            Self::Compare(args) => compare::run(args),
            Self::Bench(args) => block_on(bench::run(args)),
            Self::Completions(args) => completions::run(args),
        }
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
