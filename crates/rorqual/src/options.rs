//! Options that several commands share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rorqual_node::files::units::parse_duration;
use rorqual_node::files::{MemberConfig, NewMember, Retention, create_network};
use rorqual_types::limits::MAX_MEMBERS;
use rorqual_types::{Genesis, Setting};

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

/// What `init` makes, and `localnet` and `bench` too.
#[derive(Clone, clap::Args)]
pub struct Shape {
    /// Members in the committee [default: 4]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    pub nodes: Option<u16>,
    /// Δ, the longest that a message between members should take [default: 200ms]
    #[arg(long, value_parser = parse_delta)]
    pub delta: Option<Duration>,
    #[command(flatten)]
    design: Design,
}

impl Shape {
    pub fn nodes(&self) -> u16 {
        self.nodes.unwrap_or(4)
    }

    /// `ports` has each member's port for peers and its port for clients, on loopback.
    pub fn create(&self, network: &Path, ports: &[(u16, u16)], retention: Retention) -> Result<Genesis> {
        let member = |&(peers, clients)| {
            let [peers, clients] = [peers, clients].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
            NewMember {
                address: peers.to_string(),
                config: MemberConfig { retention, ..MemberConfig::new(peers, clients) },
            }
        };
        create_network(network, &ports.iter().map(member).collect::<Vec<_>>(), |genesis| {
            genesis.delta_us = self.delta.map_or(genesis.delta_us, |delta| delta.as_micros() as u64);
            genesis.settings.push(Setting::AllowSoftwareEnclaves);
        })
    }

    pub fn ports_from(&self, base_port: u16) -> Result<Vec<(u16, u16)>> {
        let ports = (0..self.nodes())
            .map(|index| Some((base_port.checked_add(10 * index)?, base_port.checked_add(10 * index + 1)?)));
        let ports = ports.collect::<Option<_>>().filter(|_| base_port > 0);
        ports.with_context(|| {
            format!("--base-port must be 1 to {} for {} members", u16::MAX - (10 * self.nodes() - 9), self.nodes())
        })
    }
}
