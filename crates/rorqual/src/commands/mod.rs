//! Lists the commands and runs the chosen one. Each command has a file or a folder here.

#[cfg(feature = "full")]
mod abci;
#[cfg(feature = "full")]
mod attest;
#[cfg(feature = "full")]
mod bench;
mod change;
#[cfg(feature = "full")]
mod compare;
mod completions;
mod enclave;
mod follow;
mod genesis;
mod init;
mod join;
mod keygen;
mod localnet;
mod run;
#[cfg(feature = "full")]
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
    /// Make one operator's key, settings and public card
    Keygen(keygen::Args),
    /// Make a genesis together, from the operators' cards
    #[command(subcommand)]
    Genesis(genesis::GenesisCommand),
    /// Give a member that keygen made its network
    Join(join::Args),
    /// Run one member
    Run(run::Args),
    /// Change the members, their weights or the accepted enclaves
    #[command(subcommand)]
    Change(change::ChangeCommand),
    /// Run a node with no vote, which checks certificates and serves the log
    Follow(follow::Args),
    /// Run a software enclave alone
    Enclave(enclave::Args),
    /// Send transactions, one a line, and wait until all are ordered
    Submit(submit::Args),
    /// Print the log
    Tail(tail::Args),
    /// Show a member and its view of the others
    Status(status::Args),
    /// Feed the log to an ABCI application: commit I is height I+1
    #[cfg(feature = "full")]
    Abci(abci::Args),
    /// Check a transaction's proof, the sealing key, or evidence of a broken enclave, offline
    Verify(verify::Args),
    /// Check evidence from TEE hardware, offline
    #[command(subcommand)]
    #[cfg(feature = "full")]
    Attest(attest::AttestCommand),
    /// Run the protocol in virtual time, and check its properties
    #[cfg(feature = "full")]
    Sim(sim::Args),
    /// Compare the four broadcasts in simulated runs, as the paper's Table 1 does
    #[cfg(feature = "full")]
    Compare(compare::Args),
    /// Measure real members on this machine under a fixed load
    #[cfg(feature = "full")]
    Bench(bench::Args),
    /// Print completions for a shell, as in `source <(rorqual completions bash)`
    Completions(completions::Args),
    #[cfg(not(feature = "full"))]
    #[command(external_subcommand)]
    LeftOut(Vec<String>),
}

impl Command {
    /// Runs the command. `cli` describes the whole command line, which `completions` needs.
    pub fn run(self, cli: fn() -> clap::Command) -> Result<()> {
        match self {
            Self::Localnet(args) => block_on(localnet::run(args)),
            Self::Init(args) => init::run(args),
            Self::Keygen(args) => keygen::run(args),
            Self::Genesis(command) => genesis::run(command),
            Self::Join(args) => block_on(join::run(args)),
            Self::Run(args) => run::run(args),
            Self::Change(command) => block_on(change::run(command)),
            Self::Follow(args) => follow::run(args),
            Self::Enclave(args) => enclave::run(args),
            Self::Submit(args) => block_on(submit::run(args)),
            Self::Tail(args) => block_on(tail::run(args)),
            Self::Status(args) => block_on(status::run(args)),
            #[cfg(feature = "full")]
            Self::Abci(args) => block_on(abci::run(args)),
            Self::Verify(args) => verify::run(args),
            #[cfg(feature = "full")]
            Self::Attest(command) => attest::run(command),
            #[cfg(feature = "full")]
            Self::Sim(args) => sim::run(args),
            #[cfg(feature = "full")]
            Self::Compare(args) => compare::run(args),
            #[cfg(feature = "full")]
            Self::Bench(args) => block_on(bench::run(args)),
            Self::Completions(args) => completions::run(args, cli()),
            #[cfg(not(feature = "full"))]
            Self::LeftOut(words) => anyhow::bail!(
                "this small build has no command {:?}. It leaves out abci, attest, bench, compare and sim; \
                 `cargo build --release` builds them, and `rorqual --help` lists the rest",
                words[0]
            ),
        }
    }
}

/// Runs a command on this thread alone. A node runs on `daemon::block_on` instead.
fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
