//! What a client is told of a network.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::Context;
use rorqual_api::files::credentials::parse_certificates;
use rorqual_api::files::genesis::{parse_root, read_root};
use rorqual_api::remote::{Remote, Token, Url};
use rorqual_types::Chain;

use crate::Error;

/// A network's first `genesis.toml`, as a file or as text. It is all that a client trusts, so get it from a source
/// that you trust.
#[derive(Clone)]
pub struct Genesis(pub(crate) Chain);

impl Genesis {
    /// Reads the file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        read_root(path.as_ref()).map(Self).map_err(Error::invalid)
    }

    /// What `rorqual genesis hash` prints.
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

/// A member or a follower, and what it takes to be let in.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let node = rorqual_client::Node::new("https://a.example:7001")?
///     .token(&std::fs::read_to_string("api.token")?)?
///     .trust(&std::fs::read_to_string("api.crt")?);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Node {
    url: Url,
    token: Option<Token>,
    pem: Option<String>,
}

impl Node {
    /// `url` starts with `http://` or `https://`.
    pub fn new(url: &str) -> Result<Self, Error> {
        let parsed = url.parse::<Url>().context("a node's URL is wrong").map_err(Error::invalid)?;
        Ok(Self { url: parsed, token: None, pem: None })
    }

    /// Sends this bearer token, to this node alone.
    pub fn token(self, token: &str) -> Result<Self, Error> {
        Ok(Self { token: Some(token.parse::<Token>().map_err(Error::invalid)?), ..self })
    }

    /// Trusts only these certificates, in place of Mozilla's roots: the node's issuer, or its own.
    #[must_use]
    pub fn trust(self, pem: &str) -> Self {
        Self { pem: Some(pem.into()), ..self }
    }

    pub(crate) fn remote(self) -> Result<Remote, Error> {
        let name = format!("what is trusted for {}", self.url);
        let trusted = self.pem.map(|pem| parse_certificates(name.as_ref(), &pem)).transpose();
        trusted.and_then(|it| Remote::new(self.url, it.unwrap_or_default(), self.token)).map_err(Error::invalid)
    }
}
