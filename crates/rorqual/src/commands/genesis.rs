//! `rorqual genesis` assembles a genesis from the operators' cards, and prints its hash.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use rorqual_api::files::genesis::{read_genesis, render, weak_key_warning};
use rorqual_node::files::{Card, assemble, write_new};
use rorqual_types::boundary::Platform;
use rorqual_types::{Broadcast, Genesis, Order, Setting};
use serde_json::json;

use crate::options::{named, parse_delta};
use crate::parameters::{deal_coin, describe, set_software_enclaves};
use crate::terminal::{print, print_json};

#[derive(clap::Subcommand)]
pub enum GenesisCommand {
    /// Make a genesis of the operators' cards. The same cards and options give the same hash, except with Bullshark
    Assemble(Assemble),
    /// Print a genesis's hash, for the operators to compare
    Hash {
        file: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Assemble {
    /// Each member's card.toml, in any order
    #[arg(required = true, value_name = "CARD")]
    cards: Vec<PathBuf>,
    /// Where to write it
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Tells this network from another with the same cards
    #[arg(long, default_value = "")]
    name: String,
    /// Δ, the longest that a message between members should take
    #[arg(long, default_value = "200ms", value_parser = parse_delta)]
    delta: Duration,
    /// How a vertex is broadcast. Only rorqual uses enclaves
    #[arg(long, default_value = "rorqual", value_parser = named(&Broadcast::ALL, Broadcast::name))]
    broadcast: Broadcast,
    /// How the DAG is ordered
    #[arg(long, default_value = "pipelined", value_parser = named(&Order::ALL, Order::name))]
    order: Order,
    /// Let any member use one, unchecked [default: true if some cards have one and none has TEE hardware]
    #[arg(long, value_name = "BOOL")]
    allow_software_enclaves: Option<bool>,
}

pub fn run(command: GenesisCommand) -> Result<()> {
    match command {
        GenesisCommand::Assemble(args) => write(&args.out, &make(&args)?),
        GenesisCommand::Hash { file, json } => {
            let genesis = read_genesis(&file)?;
            weak_key_warning(&genesis).inspect(|warning| eprintln!("warning: {warning}"));
            let hash = genesis.hash().to_string();
            if json { print_json(&json!({ "genesis": hash })) } else { print(&hash) }
        }
    }
}

fn make(args: &Assemble) -> Result<Genesis> {
    let cards = args.cards.iter().map(|path| Card::read(path)).collect::<Result<Vec<_>>>()?;
    let mut genesis = assemble(&cards, &args.name)?;
    genesis.delta_us = args.delta.as_micros() as u64;
    genesis.set(Setting::Broadcast(args.broadcast));
    // One software card must not quietly void the others' hardware.
    let platforms: Vec<_> = cards.iter().filter_map(|card| card.platform).collect();
    let are_software = !platforms.is_empty() && platforms.iter().all(|it| *it == Platform::Software);
    let is_implied = are_software && args.broadcast.uses_enclaves();
    set_software_enclaves(&mut genesis, args.allow_software_enclaves.unwrap_or(is_implied));
    cards.iter().try_for_each(|card| card.check_against(&genesis))?;
    if args.order == Order::Bullshark {
        deal_coin(&mut genesis)?;
    }
    genesis.validate()?;
    Ok(genesis)
}

fn write(path: &Path, genesis: &Genesis) -> Result<()> {
    write_new(path, &render(genesis))?;
    print(&describe(genesis).join("\n"))?;
    print(&format!("\nWrote {}. Every operator must see this hash:\n{}", path.display(), genesis.hash()))
}
