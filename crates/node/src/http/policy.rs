//! What the operator has set for the API, with its files loaded.

use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio_rustls::TlsAcceptor;

use super::access::{Access, AddressLimits, Rights};

/// This many file descriptors are kept from clients, since a store that cannot open a file stops the member.
const RESERVED_FILES: u64 = 1024;

/// A reload replaces the policy as a whole. It never changes `limits`, or whether there is TLS.
pub(crate) struct ApiPolicy {
    pub tls: Option<TlsAcceptor>,
    pub access: Access,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// The server holds this many connections. Further ones wait in the listener's backlog.
    pub connections: usize,
    /// This many handlers may hold a `ReaderPermit`.
    pub readers: usize,
    /// Limits the time from connecting, through any TLS handshake, to the end of the first request's headers.
    pub first_request_timeout: Duration,
    /// Limits the time from an answer to the end of the next request's headers, and how long a client may take nothing
    /// of an answer.
    pub idle_timeout: Duration,
    /// When the node stops, requests under way have this long to finish.
    pub drain_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 8192,
            readers: 4096,
            first_request_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(120),
            drain_timeout: Duration::from_secs(5),
        }
    }
}

impl Limits {
    /// Lowers the limits to what the process's limit on open files allows.
    pub(super) fn within_file_limit(self) -> Self {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let connections = usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
        if connections >= self.connections {
            return self;
        }
        tracing::warn!("this process may open {files} files, so the API holds only {connections} connections");
        Self { connections, readers: self.readers.min(connections / 2), ..self }
    }
}

impl ApiPolicy {
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Returns what an API beyond loopback lacks. These are not errors, since a proxy or a private network may protect
    /// it.
    pub(super) fn warnings(&self, address: SocketAddr) -> Vec<String> {
        let is_exposed = !address.ip().to_canonical().is_loopback();
        let gaps = [
            (
                self.tls.is_none(),
                "TLS",
                "on the way can read and change its traffic",
                "`certificate_file` and `key_file`",
            ),
            (
                self.access.anonymous == Rights::ALL && self.access.per_address == AddressLimits::default(),
                "a token",
                "who reaches it can submit and read",
                "`token_file`",
            ),
        ];
        let warning = |(_, what, harm, keys)| {
            format!(
                "the API listens on {address} without {what}, so anyone {harm}; set {keys} under [api] in config.toml"
            )
        };
        gaps.into_iter().filter(|(is_missing, ..)| is_exposed && *is_missing).map(warning).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Browsers;

    #[test]
    fn only_an_address_beyond_loopback_is_warned_of_and_only_for_what_it_lacks() {
        let policy = |anonymous| {
            let access = Access {
                grants: Vec::new(),
                anonymous,
                browsers: Browsers::default(),
                trusted_proxies: Vec::new(),
                per_address: AddressLimits::default(),
            };
            ApiPolicy { tls: None, access, limits: Limits::default() }
        };
        let warnings = |policy: &ApiPolicy, address: &str| policy.warnings(address.parse().unwrap());
        let counts = ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "0.0.0.0:1", "[::]:1", "192.0.2.1:1"]
            .map(|address| warnings(&policy(Rights::ALL), address).len());
        assert_eq!(counts, [0, 0, 0, 2, 2, 2]);
        assert!(matches!(&warnings(&policy(Rights::NONE), "0.0.0.0:1")[..], [only] if only.contains("without TLS")));
    }
}
