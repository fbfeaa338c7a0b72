//! Options that several commands share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use rorqual_api::files::units::parse_duration;
use rorqual_node::files::{MemberConfig, NewMember, Retention, create_network};
use rorqual_types::limits::{MAX_MEMBERS, MAX_TOTAL_WEIGHT};
use rorqual_types::{Broadcast, Genesis, MemberId, MemberSet, Order, Setting};

#[derive(Clone, clap::Args)]
pub struct DesignArgs {
    /// How a vertex is broadcast. Only rorqual uses enclaves [default: rorqual]
    #[arg(long, value_parser = named(&Broadcast::ALL, Broadcast::name))]
    pub broadcast: Option<Broadcast>,
    /// How the DAG is ordered [default: pipelined]
    #[arg(long, value_parser = named(&Order::ALL, Order::name))]
    pub order: Option<Order>,
    /// The last K members have no enclave, and use pull [default: 0]
    #[arg(long, value_name = "K")]
    pub without_tee: Option<u16>,
}

impl DesignArgs {
    /// Returns the members that have no enclave, in a committee of `nodes`.
    pub fn members_without_tee(&self, nodes: u16) -> Result<MemberSet> {
        let count = self.without_tee.unwrap_or(0);
        let first = nodes
            .checked_sub(count)
            .with_context(|| format!("--without-tee is at most {nodes}, the number of members"))?;
        let first = if self.broadcast.unwrap_or_default().uses_enclaves() { first } else { 0 };
        Ok((first..nodes).map(MemberId).collect())
    }
}

/// Returns a parser for one of `choices` by its name, which `--help` can list.
pub fn named<T>(choices: &[T], name: fn(T) -> &'static str) -> impl TypedValueParser<Value = T> + use<T>
where
    T: Copy + Send + Sync + 'static,
{
    let choices = choices.to_vec();
    PossibleValuesParser::new(choices.iter().map(|choice| name(*choice)))
        .try_map(move |given| choices.iter().copied().find(|choice| name(*choice) == given).ok_or("no such choice"))
}

/// Returns a parser for `MEMBER=VALUE`.
pub fn of_member<T>(parse: fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<(MemberId, T)> + Clone {
    move |text| {
        let parts = text.split_once('=').and_then(|(member, value)| Some((member.trim().parse().ok()?, value)));
        let (member, value) = parts.context("write a member's number, then =, then the value")?;
        Ok((MemberId(member), parse(value)?))
    }
}

pub fn parse_weight(text: &str) -> Result<u16> {
    let weight = text.trim().parse().ok().filter(|weight| (1..=MAX_TOTAL_WEIGHT).contains(&u32::from(*weight)));
    weight.with_context(|| format!("a weight is 1 to {MAX_TOTAL_WEIGHT}"))
}

/// Returns what a network's users must know of its enclaves.
pub fn describe_enclaves(genesis: &Genesis) -> &'static str {
    if genesis.allows_software_enclaves() {
        "Its genesis allows software enclaves. A software enclave does not protect against a malicious operator."
    } else {
        "Its genesis trusts no software enclave."
    }
}

pub fn parse_delta(text: &str) -> Result<Duration> {
    let delta = parse_duration(text)?;
    ensure!((Duration::from_millis(1)..=Duration::from_secs(60)).contains(&delta), "Δ is 1ms to 60s");
    Ok(delta)
}

/// These options describe the network that `init`, `localnet` or `bench` makes.
#[derive(Clone, clap::Args)]
pub struct NetworkArgs {
    /// Members in the committee [default: 4]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    pub nodes: Option<u16>,
    /// Δ, the longest that a message between members should take [default: 200ms]
    #[arg(long, value_parser = parse_delta)]
    pub delta: Option<Duration>,
    #[command(flatten)]
    pub design: DesignArgs,
}

impl NetworkArgs {
    pub fn nodes(&self) -> u16 {
        self.nodes.unwrap_or(4)
    }

    /// Writes the network's files. `ports` has each member's port for peers and its port for clients, on loopback.
    pub fn create(&self, network: &Path, ports: &[(u16, u16)], retention: Retention) -> Result<Genesis> {
        let without_tee = self.design.members_without_tee(self.nodes())?;
        let member = |(member, &(peers, clients))| {
            let [peers, clients] = [peers, clients].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
            NewMember {
                address: peers.to_string(),
                config: MemberConfig {
                    retention,
                    enclave: !without_tee.contains(MemberId(member)),
                    ..MemberConfig::new(peers, clients)
                },
            }
        };
        let members: Vec<_> = (0..).zip(ports).map(member).collect();
        create_network(network, &members, self.design.order.unwrap_or_default(), |genesis| {
            genesis.delta_us = self.delta.map_or(genesis.delta_us, |delta| delta.as_micros() as u64);
            genesis.set(Setting::Broadcast(self.design.broadcast.unwrap_or_default()));
            // Software enclaves are allowed only if some member has one. Otherwise any member could claim one, and be
            // trusted not to equivocate.
            if without_tee != genesis.committee.everyone() {
                genesis.set(Setting::AllowSoftwareEnclaves);
            }
        })
    }

    /// Returns each member's port for peers and its port for clients.
    pub fn ports_from(&self, base_port: u16) -> Result<Vec<(u16, u16)>> {
        let ports = (0..self.nodes())
            .map(|index| Some((base_port.checked_add(10 * index)?, base_port.checked_add(10 * index + 1)?)));
        let ports = ports.collect::<Option<_>>().filter(|_| base_port > 0);
        ports.with_context(|| {
            format!("--base-port must be 1 to {} for {} members", u16::MAX - (10 * self.nodes() - 9), self.nodes())
        })
    }
}
