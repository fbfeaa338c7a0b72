//! What a user tells a client about a network: its genesis and its nodes.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, anyhow};
use rorqual_api::changes::read_latest;
use rorqual_api::files::credentials::parse_certificates;
use rorqual_api::files::genesis::parse_root;
use rorqual_api::remote::{Remote, Token, Url};
use rorqual_types::Chain;
use rustls::pki_types::CertificateDer;

use crate::Error;

/// A network's first `genesis.toml`, as a file or as text. It is all that a client trusts, so get it from a source
/// that you trust.
#[derive(Clone)]
pub struct Genesis(pub(crate) Chain);

impl Genesis {
    /// Reads the file, and any `changes.json` beside it, after which no node can hide those changes of members.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        read_latest(path.as_ref()).map(Self).map_err(Error::invalid)
    }

    /// Returns the hash that `rorqual genesis hash` prints.
    pub fn hash(&self) -> [u8; 32] {
        self.0.root().0
    }
}

impl FromStr for Genesis {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_root("the genesis", text.as_bytes()).map(Self).map_err(Error::invalid)
    }
}

impl fmt::Debug for Genesis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Genesis({})", self.0.root())
    }
}

/// The address of a member or a follower, with the token to send to it and the certificates to trust.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let node = rorqual_client::Node::new("https://a.example:7001")?
///     .token(&std::fs::read_to_string("api.token")?)?
///     .trust(&std::fs::read_to_string("api.crt")?)?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Node {
    given: String,
    url: Url,
    token: Option<Token>,
    trusted: Vec<CertificateDer<'static>>,
}

impl Node {
    /// Names a node by its URL, which starts with `http://` or `https://`.
    pub fn new(url: &str) -> Result<Self, Error> {
        let parsed = if url.contains("://") { url.parse() } else { Err(anyhow!("start it with http:// or https://")) };
        let parsed = parsed.context("a node's URL is wrong").map_err(Error::invalid)?;
        Ok(Self { given: url.into(), url: parsed, token: None, trusted: Vec::new() })
    }

    /// Returns the URL as it was given.
    pub fn url(&self) -> &str {
        &self.given
    }

    /// Sends this bearer token, to this node alone.
    pub fn token(self, token: &str) -> Result<Self, Error> {
        if self.url.is_exposed() {
            tracing::warn!("the token goes to {} without TLS, so anyone on the way can read it", self.url);
        }
        Ok(Self { token: Some(token.parse::<Token>().map_err(Error::invalid)?), ..self })
    }

    /// Trusts only these certificates in PEM, in place of Mozilla's roots: the node's issuer, or its own.
    pub fn trust(self, pem: &str) -> Result<Self, Error> {
        let trusted = parse_certificates(format!("what is trusted for {}", self.url).as_ref(), pem);
        Ok(Self { trusted: trusted.map_err(Error::invalid)?, ..self })
    }

    pub(crate) fn remote(&self) -> Result<Remote, Error> {
        Remote::new(self.url.clone(), self.trusted.clone(), self.token.clone()).map_err(Error::invalid)
    }
}
