//! Joins hosts in network namespaces by links with a delay and a rate, on which the kernel's own TCP runs.
//!
//! The integration tests include this module too, so it imports nothing from its crate.

mod addresses;
mod forwarder;
mod namespace;
mod tun;
mod uplink;

use std::io::{self, PipeWriter};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

pub use addresses::address;
use addresses::{MAX_HOSTS, SUBNET};
pub use namespace::Namespace;
use uplink::Uplink;

/// Owns the hosts and their links. None has a name in the system, so the kernel frees them however this process ends.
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
