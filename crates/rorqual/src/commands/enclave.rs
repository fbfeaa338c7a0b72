//! `rorqual enclave` runs a software enclave.

use anyhow::Result;
use rorqual_enclave::{Address, process};
use rorqual_types::boundary::Platform;
use rorqual_types::crypto::PublicKey;

#[derive(clap::Args)]
pub struct Args {
    /// Where to wait for the host: unix:PATH, tcp:HOST:PORT or vsock:CID:PORT
    #[arg(long, value_name = "ADDRESS", required_unless_present = "stdin")]
    listen: Option<Address>,
    /// Serve only the host with this `signing_key`. Without it, that is the first host to open the enclave
    #[arg(long, value_name = "KEY", value_parser = process::parse_host)]
    host: Option<PublicKey>,
    /// Serve the socket on standard input, and end when it closes
    #[arg(long, hide = true, conflicts_with_all = ["listen", "host"])]
    stdin: bool,
}

pub fn run(args: Args) -> Result<()> {
    Ok(match args.listen {
        Some(address) => process::listen(Platform::Software, &address, args.host),
        None => process::serve_parent(),
    }?)
}
