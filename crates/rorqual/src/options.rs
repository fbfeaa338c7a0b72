//! Options that several commands share.

use std::time::Duration;

use anyhow::{Result, ensure};
use rorqual_node::files::units::parse_duration;

/// Each has one choice in this version. Scripts may name it all the same.
#[derive(Clone, clap::Args)]
pub struct Design {
    /// How a vertex is broadcast
    #[arg(long, default_value = "rorqual", value_parser = ["rorqual"])]
    broadcast: String,
    /// How the DAG is ordered
    #[arg(long, default_value = "pipelined", value_parser = ["pipelined"])]
    order: String,
}

pub fn parse_delta(text: &str) -> Result<Duration> {
    let delta = parse_duration(text)?;
    ensure!((Duration::from_millis(1)..=Duration::from_secs(60)).contains(&delta), "Δ is 1ms to 60s");
    Ok(delta)
}
