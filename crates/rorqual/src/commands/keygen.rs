//! `rorqual keygen` makes one operator's key, settings and card.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::units::parse_address;
use rorqual_node::files::{CARD_FILE, Card, MemberConfig, create_member};
use rorqual_types::Seat;
use rorqual_types::boundary::Platform;

use crate::options::{named, parse_weight};
use crate::terminal::{print, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the member's key, settings and card
    folder: PathBuf,
    /// Where the other members reach this one: a host name, an IPv4 address or [an IPv6 address], and a port
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    address: String,
    /// Its share of every quorum
    #[arg(long, default_value = "1", value_parser = parse_weight)]
    weight: u16,
    /// What its enclave runs on. A software enclave does not protect against a malicious operator
    #[arg(long, default_value = "software", value_parser = named(&Card::PLATFORMS, Card::platform_name))]
    platform: std::option::Option<Platform>,
    /// Where to listen for the other members [default: the port of --address, on every interface unless that is
    /// loopback]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Where to listen for clients
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7001")]
    api: SocketAddr,
}

pub fn run(Args { folder, address, weight, platform, listen, api }: Args) -> Result<()> {
    let listen = listen.or_else(|| listener_for(&address)).context("give --listen")?;
    ensure!(listen.port() != 0 && api.port() != 0, "--listen and --api need a port other than 0");
    ensure!(listen.port() != api.port(), "members and clients would both use port {}; change --api", api.port());
    let config = MemberConfig { enclave: platform.is_some(), ..MemberConfig::new(listen, api) };
    let card = |identity| Card { seat: Seat { identity, weight, address }, platform, enclaves: Vec::new() };
    let key = hex::encode(create_member(&folder, &config, card)?.seat.identity.signing.0);
    print(&format!("Wrote a member with the key {key}."))?;
    if platform == Some(Platform::Software) {
        print("Its enclave is software. A software enclave does not protect against a malicious operator.")?;
    }
    print(&format!("Give {} to the other operators, and keep all else to yourself.", quoted(&folder.join(CARD_FILE))))
}

/// Returns where to listen so that peers can reach `address`.
fn listener_for(address: &str) -> Option<SocketAddr> {
    let (host, port) = address.rsplit_once(':')?;
    let ip = match address.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => address.ip(),
        Ok(SocketAddr::V4(_)) => Ipv4Addr::UNSPECIFIED.into(),
        Ok(SocketAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        Err(_) if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        // A name can lead to either family, and this listens on both.
        Err(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    Some(SocketAddr::new(ip, port.parse().ok()?))
}
