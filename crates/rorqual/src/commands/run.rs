//! `rorqual run` runs one member.

use std::path::PathBuf;
use std::{io, process, thread};

use anyhow::Result;
use rorqual_api::files::units::parse_address;
use rorqual_enclave::Address;
use rorqual_node::files::MemberFolder;
use rorqual_node::{EnclaveSource, RunOptions};
use rorqual_types::MemberId;

use crate::daemon::{self, LogArgs};
use crate::options::of_member;
use crate::signals::stop_requested;
use crate::stderr;

#[derive(clap::Args)]
pub struct Args {
    /// The member's folder, such as D/node-0
    folder: PathBuf,
    /// Reach member J at another address than the genesis gives
    #[arg(long, value_name = "J=HOST:PORT", value_parser = of_member(parse_address))]
    dial: Vec<(MemberId, String)>,
    /// Use the enclave at unix:PATH, tcp:HOST:PORT or vsock:CID:PORT, and start no software enclave
    #[arg(long, value_name = "ADDRESS")]
    enclave: Option<Address>,
    /// Run although the genesis trusts a test root, with which anyone can pose as TEE hardware
    #[arg(long)]
    allow_test_roots: bool,
    #[command(flatten)]
    log: LogArgs,
    /// End when standard input closes
    #[arg(long, hide = true)]
    end_with_stdin: bool,
}

pub fn run(args: Args) -> Result<()> {
    args.log.start()?;
    if args.end_with_stdin {
        thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            stderr::flush();
            process::exit(0)
        });
    }

    let folder = MemberFolder::load(&args.folder)?;
    let enclave = match args.enclave {
        Some(address) => EnclaveSource::At(address),
        None => {
            EnclaveSource::Child { program: std::env::current_exe()?, args: vec!["enclave".into(), "--stdin".into()] }
        }
    };
    let options = RunOptions { dial: args.dial, enclave, allows_test_roots: args.allow_test_roots };
    daemon::block_on(async { rorqual_node::run(folder, options, Box::pin(stop_requested()?)).await })
}
