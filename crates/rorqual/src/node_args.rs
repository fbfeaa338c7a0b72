//! The options of every command that talks to a member.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use rorqual_node::files::{read_certificates, read_token};
use rorqual_node::remote::{Remote, Token, Url};

use crate::http::Node;

const TOKEN_VARIABLE: &str = "RORQUAL_TOKEN";

#[derive(clap::Args)]
pub struct NodeArgs {
    /// A member's URL, http:// or https://
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:7001")]
    node: Url,
    /// Trust only the certificates in this PEM file: the member's issuer, or its own [default: Mozilla's roots]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A file that holds the member's token [default: the value of RORQUAL_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl NodeArgs {
    /// Reads the files, and connects to nothing yet.
    pub fn node(&self) -> Result<Node> {
        let trusted = self.ca.as_deref().map(read_certificates).transpose().context("--ca")?.unwrap_or_default();
        let token = self.token()?;
        if token.is_some() && !self.node.is_tls() && !self.node.is_loopback() {
            eprintln!("warning: the token goes to {} without TLS, so anyone on the way can read it", self.node);
        }
        Ok(Remote::new(self.node.clone(), trusted, token)?.into())
    }

    fn token(&self) -> Result<Option<Token>> {
        if let Some(path) = &self.token_file {
            return read_token(path).map(Some).context("--token-file");
        }
        let value = env::var_os(TOKEN_VARIABLE).filter(|value| !value.is_empty());
        value.map(|value| value.to_string_lossy().parse()).transpose().context(TOKEN_VARIABLE)
    }
}
