//! `rorqual init` writes the files of a new network on loopback.

use std::path::PathBuf;

use anyhow::Result;
use rorqual_node::files::{Retention, member_path};

use crate::options::{NetworkArgs, describe_enclaves};
use crate::parameters::warning;
use crate::stderr::tell;
use crate::terminal::{print, program, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write genesis.toml and a folder for each member
    #[arg(long)]
    dir: PathBuf,
    /// Member I listens for peers on this port plus 10×I, and for clients on the next
    #[arg(long, default_value_t = 7000)]
    base_port: u16,
    #[command(flatten)]
    network: NetworkArgs,
}

pub fn run(args: Args) -> Result<()> {
    let ports = args.network.ports_from(args.base_port)?;
    let genesis = args.network.create(&args.dir, &ports, Retention::default())?;
    print(&format!("Wrote a network of {} to {}, with genesis {}.", ports.len(), args.dir.display(), genesis.hash()))?;
    print(describe_enclaves(&genesis))?;
    warning(&genesis).inspect(|warning| tell(warning));
    if genesis.coin_key().is_some() {
        print("This machine dealt Bullshark's coin and could predict it, which can cost liveness but never safety.")?;
    }
    print("\nStart each member:")?;
    for (index, (_, clients)) in ports.iter().enumerate() {
        print(&format!(
            "  {} run {}    # http://127.0.0.1:{clients}",
            program(),
            quoted(&member_path(&args.dir, index))
        ))?;
    }
    Ok(())
}
