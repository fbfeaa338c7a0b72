//! Parses sizes, durations and addresses, which are written alike in files and on the command line.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;

/// Parses a size in bytes. The unit is required: a bare `100` meant as gigabytes would prune the whole log.
pub fn parse_size(text: &str) -> Result<u64> {
    let text = text.trim();
    let size = text.parse::<ByteSize>().ok().filter(|_| text.ends_with(char::is_alphabetic));
    size.map(|size| size.0).ok_or_else(|| anyhow!("{text:?} is not a size with a unit, such as 64MiB or 10GB"))
}

/// Formats a size in the largest unit that loses nothing.
pub fn format_size(bytes: u64) -> String {
    let units = [("GiB", 30), ("MiB", 20), ("KiB", 10)];
    let (unit, shift) = units.into_iter().find(|(_, shift)| bytes.is_multiple_of(1 << shift)).unwrap_or(("B", 0));
    format!("{}{unit}", bytes >> shift)
}

pub fn parse_duration(text: &str) -> Result<Duration> {
    humantime::parse_duration(text.trim()).map_err(|_| anyhow!("{text:?} is not a duration, such as 50ms, 2s or 7days"))
}

/// Parses `HOST:PORT`, where the host is a name, an IPv4 address or an IPv6 address in brackets. It is not looked up.
pub fn parse_address(text: &str) -> Result<String> {
    let text = text.trim();
    let is_name = |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'));
    let is_valid = text.rsplit_once(':').is_some_and(|(host, port)| {
        let is_host = (1..=253).contains(&host.len()) && is_name(host) || text.parse::<std::net::SocketAddr>().is_ok();
        is_host && port.parse::<u16>().is_ok_and(|port| port != 0)
    });
    ensure!(is_valid, "{text:?} is not HOST:PORT");
    Ok(text.to_owned())
}
