//! Parses and prints the URL of a node.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use hyper::Uri;

/// The address of a node's API. Without a scheme it is plain HTTP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    is_tls: bool,
    /// An IPv6 address keeps its brackets.
    pub(super) host: String,
    pub(super) port: u16,
    /// This goes before every route, for a node behind a proxy. It is empty, or a path with no slash at its end.
    pub(super) prefix: String,
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "write it as http://127.0.0.1:7001 or https://HOST:PORT";
        let text = text.trim();
        let uri = if text.contains("://") { text.parse::<Uri>() } else { format!("http://{text}").parse() };
        let uri = uri.ok().context(FORM)?;
        let authority = uri.authority().filter(|it| !it.host().is_empty()).context(FORM)?;
        ensure!(!authority.as_str().contains('@'), "a member takes a token, and no user or password; {FORM}");
        let (is_tls, usual_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => bail!("a member speaks HTTP or HTTPS; {FORM}"),
        };
        let port = if authority.as_str() == authority.host() { Some(usual_port) } else { authority.port_u16() };
        let port = port.with_context(|| format!("the port is not a number up to 65535; {FORM}"))?;
        Ok(Self { is_tls, host: authority.host().into(), port, prefix: uri.path().trim_end_matches('/').into() })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}{}", if self.is_tls { "https" } else { "http" }, self.host, self.port, self.prefix)
    }
}

impl Url {
    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    /// Returns whether anyone on the way can read what is sent to this URL.
    pub fn is_exposed(&self) -> bool {
        !self.is_tls && !self.is_loopback()
    }

    fn is_loopback(&self) -> bool {
        let name = self.name();
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// Returns the host without brackets, as a resolver and a certificate name it.
    pub(super) fn name(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gets_its_schemes_port_and_never_a_guess_for_a_wrong_one() {
        for (text, meant) in [
            (" localhost:7001/ ", "http://localhost:7001"),
            ("HTTPS://member.invalid/behind/proxy/", "https://member.invalid:443/behind/proxy"),
            ("http://[::1]", "http://[::1]:80"),
        ] {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), meant);
        }
        for text in ["", "ftp://host", "https://", "https://host:70001", "https://user:secret@host", "http://:1"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
