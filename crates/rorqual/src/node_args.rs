//! The options of every command that talks to a member.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rorqual_api::files::credentials::{exposure, read_certificates, read_token};
use rorqual_api::remote::{Remote, Token, Url};

use crate::node_client::NodeClient;
use crate::stderr::tell;

const TOKEN_VARIABLE: &str = "RORQUAL_TOKEN";
const FIRST_MEMBER: &str = "http://127.0.0.1:7001";

#[derive(clap::Args)]
pub struct NodeArgs {
    /// A member's URL, http:// or https://
    #[arg(long, value_name = "URL", default_value = FIRST_MEMBER)]
    node: Url,
    /// Trust only the certificates in this PEM file: the member's issuer, or its own [default: Mozilla's roots]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A file that holds the member's token [default: the value of RORQUAL_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl NodeArgs {
    /// Returns a client for the member. It reads the files, and connects to nothing yet.
    pub fn node(&self) -> Result<NodeClient> {
        remote(&self.node, self.ca.as_deref(), self.token_file.as_deref()).map(NodeClient::from)
    }
}

#[derive(clap::Args)]
pub struct OptionalNodeArgs {
    /// A member or follower from which to learn the changes of members so far
    #[arg(long, value_name = "URL")]
    node: Option<Url>,
    /// Trust only the certificates in this PEM file [default: Mozilla's roots]
    #[arg(long, value_name = "FILE", requires = "node")]
    ca: Option<PathBuf>,
    /// A file that holds its token [default: the value of RORQUAL_TOKEN]
    #[arg(long, value_name = "FILE", requires = "node")]
    token_file: Option<PathBuf>,
}

impl OptionalNodeArgs {
    pub fn remote(&self) -> Result<Option<Remote>> {
        self.node.as_ref().map(|url| remote(url, self.ca.as_deref(), self.token_file.as_deref())).transpose()
    }
}

/// These options are for a command that can go from one node to another.
#[derive(clap::Args)]
pub struct NodesArgs {
    /// The URL of a member or a follower. Give several, and the next is asked when one fails
    #[arg(long = "node", value_name = "URL", default_value = FIRST_MEMBER)]
    nodes: Vec<Url>,
    /// Trust only the certificates in this PEM file [default: Mozilla's roots]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A file that holds the token: one for all, or one for each --node in order [default: the value of RORQUAL_TOKEN]
    #[arg(long = "token-file", value_name = "FILE")]
    token_files: Vec<PathBuf>,
}

impl NodesArgs {
    /// Returns a client for each node, in order. There is at least one.
    pub fn remotes(&self) -> Result<Vec<Remote>> {
        let nodes = &self.nodes;
        let files = &self.token_files;
        ensure!(files.len() <= 1 || files.len() == nodes.len(), "give one --token-file, or one for each --node");
        let has_tls = nodes.iter().any(Url::is_tls);
        let reach = |(nth, url): (usize, &Url)| {
            let ca = self.ca.as_deref().filter(|_| url.is_tls() || !has_tls);
            remote(url, ca, files.get(nth).or(files.first()).map(PathBuf::as_path))
        };
        nodes.iter().enumerate().map(reach).collect()
    }
}

fn remote(url: &Url, ca: Option<&Path>, token_file: Option<&Path>) -> Result<Remote> {
    let trusted = ca.map(read_certificates).transpose().context("--ca")?.unwrap_or_default();
    let token = token(token_file)?;
    if token.is_some() && url.is_exposed() {
        tell(format!("warning: the token goes to {url} without TLS, so anyone on the way can read it"));
    }
    let remote = Remote::new(url.clone(), trusted, token)?;
    // A file is read again for each request, so that its token can be rotated. A pipe cannot be read twice.
    Ok(match token_file.filter(|path| path.is_file()).map(Path::to_owned) {
        Some(path) => remote.with_latest_token(move || read_token(&path).ok()),
        None => remote,
    })
}

fn token(file: Option<&Path>) -> Result<Option<Token>> {
    if let Some(path) = file {
        let token = read_token(path).context("--token-file")?;
        exposure(path).inspect(|warning| tell(format!("warning: {warning}")));
        return Ok(Some(token));
    }
    let value = env::var_os(TOKEN_VARIABLE).filter(|value| !value.is_empty());
    value.map(|value| value.to_string_lossy().parse()).transpose().context(TOKEN_VARIABLE)
}
