//! Hosts in network namespaces, joined by links with a delay and a rate, on which the kernel's own TCP runs.
//!
//! The integration tests include this module too, so it imports nothing from its crate.

mod forwarder;
mod namespace;
mod tun;
mod uplink;

use std::io::{self, PipeWriter};
use std::net::Ipv4Addr;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

pub use namespace::Namespace;
use uplink::Uplink;

const MAX_HOSTS: usize = 254;
const SUBNET: &str = "10.77.0.0/24";

/// Nothing here has a name in the system, so the kernel frees it all however this process ends.
pub struct Links {
    pub namespaces: Vec<Namespace>,
    /// Closing this ends the forwarder.
    _stop: PipeWriter,
}

impl Links {
    /// Makes a host for each rate in `uplinks_mbit`. `tcp` names their congestion control.
    pub fn start(uplinks_mbit: &[f64], delay: Duration, tcp: &str) -> Result<Self> {
        ensure!(uplinks_mbit.len() <= MAX_HOSTS, "links with a rate join at most {MAX_HOSTS} members");
        let mut namespaces = Vec::new();
        let mut ports = Vec::new();
        for (host, mbit) in uplinks_mbit.iter().enumerate() {
            let namespace = Namespace::new()?;
            let device = namespace.run(|| tun::create(address(host), SUBNET, tcp))??;
            namespaces.push(namespace);
            ports.push((device, Uplink::new(*mbit, delay)));
        }
        let (stopped, stop) = io::pipe()?;
        thread::Builder::new().name("forwarder".into()).spawn(move || forwarder::run(ports, &stopped))?;
        Ok(Self { namespaces, _stop: stop })
    }
}

pub fn address(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, host as u8 + 1)
}

/// Returns the host that an IPv4 packet is for.
fn destination(packet: &[u8]) -> Option<usize> {
    match (packet.first()? >> 4, packet.get(16..20)?) {
        (4, &[10, 77, 0, last]) => usize::from(last).checked_sub(1),
        _ => None,
    }
}
