//! Gives each host an IPv4 address, and finds the host that a packet is for.

use std::net::Ipv4Addr;

pub const MAX_HOSTS: usize = 254;
pub const SUBNET: &str = "10.77.0.0/24";

pub fn address(host: usize) -> Ipv4Addr {
    debug_assert!(host < MAX_HOSTS);
    Ipv4Addr::new(10, 77, 0, host as u8 + 1)
}

/// Returns the host that an IPv4 packet is for.
pub fn destination(packet: &[u8]) -> Option<usize> {
    match (packet.first()? >> 4, packet.get(16..20)?) {
        (4, &[10, 77, 0, last]) => usize::from(last).checked_sub(1),
        _ => None,
    }
}
