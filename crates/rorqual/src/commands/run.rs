use std::path::PathBuf;
use std::{io, panic, process, thread};

use anyhow::{Context, Result};
use rorqual_enclave::Address;
use rorqual_node::files::MemberFolder;
use rorqual_node::files::units::parse_address;
use rorqual_node::{EnclaveSource, RunOptions};
use rorqual_types::MemberId;

use crate::signals::stop_requested;

#[derive(clap::Args)]
pub struct Args {
    /// The member's folder, such as D/node-0
    folder: PathBuf,
    /// Reach member J at another address than the genesis gives
    #[arg(long, value_name = "J=HOST:PORT", value_parser = parse_dial)]
    dial: Vec<(MemberId, String)>,
    /// Use the enclave at unix:PATH, tcp:HOST:PORT or vsock:CID:PORT, and start no software enclave
    #[arg(long, value_name = "ADDRESS")]
    enclave: Option<Address>,
    /// Run although the genesis trusts a test root, with which anyone can pose as TEE hardware
    #[arg(long)]
    allow_test_roots: bool,
    /// How to write the log, on standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    /// End when standard input closes
    #[arg(long, hide = true)]
    end_with_stdin: bool,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    /// One object a line, with timestamp, level and message
    Json,
}

fn parse_dial(text: &str) -> Result<(MemberId, String)> {
    let parts = text.split_once('=').and_then(|(member, address)| Some((member.trim().parse().ok()?, address)));
    let (member, address) = parts.context("write it as 2=10.0.0.5:7020")?;
    Ok((MemberId(member), parse_address(address)?))
}

pub fn run(args: Args) -> Result<()> {
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    match args.log_format {
        LogFormat::Text => log.init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    // A member with a dead thread must not seem to live.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort()
    }));
    if args.end_with_stdin {
        thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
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
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let options = RunOptions { dial: args.dial, enclave, allows_test_roots: args.allow_test_roots };
    let ended = runtime.block_on(async { rorqual_node::run(folder, options, stop_requested()?).await });
    runtime.shutdown_background();
    ended
}
