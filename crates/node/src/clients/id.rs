//! The name under which a client is counted.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

/// A client with a named token goes by that name, and any other by its address.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ClientId {
    Named(Arc<str>),
    Address(IpAddr),
}

impl ClientId {
    /// One IPv6 host usually has a whole /64, so that counts as one address.
    pub fn of_address(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}
