//! The part of `[api]` in `config.toml` that says who may do what: tokens, origins, proxies and rates.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hyper::Uri;
use ipnet::IpNet;
use rorqual_api::files::credentials::read_token;
use rorqual_api::files::document::{Section, integer, list, read_text, string};
use rorqual_api::files::text::is_blank;
use rorqual_api::files::units::parse_size;
use rorqual_api::remote::Token;
use toml::Value;

use super::CONFIG_FILE;
use crate::clients::Rates;
use crate::http::{ANY, Access, AddressLimits, Browsers, Grant, Rights};

pub(super) const KEYS: &[&str] =
    &["token_file", "anonymous", "origins", "hosts", "trusted_proxies", "per_address", "client"];
const LIMIT_KEYS: &[&str] = &["requests_per_second", "bytes_per_second", "connections"];
/// Guessing may go unlimited, so a token must be too long for it.
const MIN_TOKEN_BYTES: usize = 16;
const MAX_CLIENTS: usize = 4096;
const RIGHTS_FIX: &str = r#"write ["read"], ["submit"], ["read", "submit"] or []"#;
const NETWORKS_FIX: &str = r#"write a list such as ["127.0.0.1", "10.0.0.0/8"]"#;

/// Holds the rules of access as they are written. Paths are relative to the node's folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct AccessConfig {
    /// Names the file of the token that has no name and all rights.
    pub shared_token: Option<PathBuf>,
    clients: Vec<NamedClient>,
    /// If this is not set, a client without a token may do everything while there is no token, and otherwise nothing.
    anonymous: Option<Rights>,
    browsers: Browsers,
    trusted_proxies: Vec<IpNet>,
    per_address: AddressLimits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct NamedClient {
    name: String,
    token: PathBuf,
    rights: Rights,
    rates: Rates,
    connections: Option<usize>,
}

impl AccessConfig {
    pub fn read(table: &mut Section) -> Result<Self> {
        let networks_at =
            |table: &mut Section, key| table.field(key, NETWORKS_FIX).optional(|it| one_or_list(it, network));
        let mut limits = table.table("per_address", &[LIMIT_KEYS, &["exempt"]].concat())?;
        let per_address = AddressLimits {
            connections: connections(&mut limits)?,
            rates: rates(&mut limits)?,
            exempt: networks_at(&mut limits, "exempt")?.unwrap_or_default(),
        };
        let origins = table.field("origins", r#"write ["https://HOST"], with any port and no path, or ["*"]"#);
        let origins = origins.optional(|value| one_or_list(value, origin))?.unwrap_or_default();
        let hosts = table.field("hosts", r#"write ["HOST"], with no scheme or port, or ["*"]"#);
        let hosts = hosts.optional(|value| one_or_list(value, host))?.unwrap_or_default();
        Ok(Self {
            shared_token: table.field("token_file", "name a file, or remove the line").optional(path)?,
            clients: read_clients(table)?,
            anonymous: table.field("anonymous", RIGHTS_FIX).optional(rights)?,
            browsers: Browsers { origins, hosts },
            trusted_proxies: networks_at(table, "trusted_proxies")?.unwrap_or_default(),
            per_address,
        })
    }

    pub fn token_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.shared_token.iter().chain(self.clients.iter().map(|client| &client.token))
    }

    /// Returns whether a node that starts with these rules lets anyone do anything, for want of a token.
    fn is_open_by_default(&self) -> bool {
        self.anonymous.is_none() && self.token_files().next().is_none()
    }

    /// Reads the tokens, and fails if any is unusable. `before` is what is in force, if this is a reload.
    pub fn load(&self, folder: &Path, before: Option<&Access>) -> Result<Access> {
        let is_present = |path: &PathBuf| {
            let path = folder.join(path);
            let is_present = !is_withdrawn(&path);
            if !is_present {
                tracing::warn!("{} is missing or empty, so its token is withdrawn", path.display());
            }
            is_present
        };
        let mut grants: Vec<Grant> = Vec::new();
        // At a start, the lack of the one token that all share is more likely a mistake.
        if let Some(path) = self.shared_token.as_ref().filter(|path| before.is_none() || is_present(path)) {
            let token = load_token(folder, path, "token_file")?;
            grants.push(Grant { name: None, token, rights: Rights::ALL, rates: Rates::default(), connections: None });
        }
        for (nth, NamedClient { name, token: path, rights, rates, connections }) in self.clients.iter().enumerate() {
            if !is_present(path) {
                continue;
            }
            let token = load_token(folder, path, &format!("client[{nth}].token_file"))?;
            let is_new = grants.iter().all(|other| other.token != token);
            ensure!(is_new, "{} holds the token of another client; give each its own", folder.join(path).display());
            grants.push(Grant {
                name: Some(name.as_str().into()),
                token,
                rights: *rights,
                rates: *rates,
                connections: *connections,
            });
        }
        // To remove the last token must not let everybody in.
        let may_be_open = before.is_none_or(|before| before.grants.is_empty() && before.anonymous == Rights::ALL);
        if self.is_open_by_default() && !may_be_open {
            tracing::error!(
                "no token is left, so nobody is let in, but after a restart anyone is; set `anonymous` under [api]"
            );
        }
        let usual = if self.is_open_by_default() && may_be_open { Rights::ALL } else { Rights::NONE };
        Ok(Access {
            grants,
            anonymous: self.anonymous.unwrap_or(usual),
            browsers: self.browsers.clone(),
            trusted_proxies: self.trusted_proxies.clone(),
            per_address: self.per_address.clone(),
        })
    }

    /// Returns whether a grant that is in force still has its lines and its token. Unlike `load` it cannot fail: a
    /// grant whose file is unusable is kept.
    pub fn still_grants(&self, folder: &Path, grant: &Grant) -> bool {
        let path = match &grant.name {
            Some(name) => self.clients.iter().find(|client| client.name == **name).map(|client| &client.token),
            None => self.shared_token.as_ref(),
        };
        path.is_some_and(|path| {
            !is_withdrawn(&folder.join(path))
                && load_token(folder, path, "token_file").ok().is_none_or(|token| token == grant.token)
        })
    }
}

fn is_withdrawn(token_file: &Path) -> bool {
    !token_file.exists() || read_text(token_file).is_ok_and(|text| text.trim_matches(is_blank).is_empty())
}

fn read_clients(table: &mut Section) -> Result<Vec<NamedClient>> {
    let mut clients: Vec<NamedClient> = Vec::new();
    for mut client in table.optional_tables("client", &[LIMIT_KEYS, &["name", "token_file", "may"]].concat())? {
        let name = client.field("name", "write a name in double quotes").required(|it| Ok(string(it)?.to_owned()))?;
        if clients.iter().any(|other| other.name == name) {
            return Err(client.error("name", "is that of another client", "give each its own"));
        }
        if clients.len() == MAX_CLIENTS {
            return Err(table.error("client", format!("has over {MAX_CLIENTS} entries"), "let some share a token"));
        }
        let token = client.field("token_file", "name the file that holds its token").required(path)?;
        let rights = client.field("may", RIGHTS_FIX).required(rights)?;
        clients.push(NamedClient {
            name,
            token,
            rights,
            rates: rates(&mut client)?,
            connections: connections(&mut client)?,
        });
    }
    Ok(clients)
}

fn load_token(folder: &Path, path: &Path, key: &str) -> Result<Token> {
    let path = folder.join(path);
    let token = read_token(&path).with_context(|| setting(folder, key))?;
    ensure!(
        token.byte_len() >= MIN_TOKEN_BYTES,
        "{}: a token of under {MIN_TOKEN_BYTES} characters can be guessed; make one with `openssl rand -hex 32`",
        path.display()
    );
    Ok(token)
}

/// Returns how an error names a key under `[api]`.
pub(super) fn setting(folder: &Path, key: &str) -> String {
    format!("`api.{key}` in {}", folder.join(CONFIG_FILE).display())
}

pub(super) fn path(value: &Value) -> Result<PathBuf> {
    let text = string(value)?;
    ensure!(!text.is_empty(), "it is empty");
    Ok(text.into())
}

fn one_or_list<T>(value: &Value, item: impl Fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    if value.is_str() { Ok(vec![item(value)?]) } else { list(value, item) }
}

fn connections(table: &mut Section) -> Result<Option<usize>> {
    table.field("connections", "use 1 to 8192").optional(|value| integer(value, 1..=8192))
}

fn rates(table: &mut Section) -> Result<Rates> {
    let requests = table.field("requests_per_second", "use 1 to 1000000000");
    let requests_per_s = requests.optional(|value| integer(value, 1..=1_000_000_000))?;
    let bytes_per_s = table.field("bytes_per_second", r#"write a size such as "1MiB""#).optional(|value| {
        Some(parse_size(string(value)?)?).filter(|bytes| *bytes > 0).context("a rate of 0 would let nothing in")
    })?;
    Ok(Rates { requests_per_s, bytes_per_s })
}

fn rights(value: &Value) -> Result<Rights> {
    let words = one_or_list(value, |word| Ok(string(word)?.to_ascii_lowercase()))?;
    if let Some(unknown) = words.iter().find(|word| *word != "read" && *word != "submit") {
        bail!("there is no right {unknown:?}");
    }
    Ok(Rights { reads: words.iter().any(|word| word == "read"), submits: words.iter().any(|word| word == "submit") })
}

fn network(value: &Value) -> Result<IpNet> {
    let text = string(value)?;
    let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()));
    parsed.ok().with_context(|| format!("{text:?} is no IP address or network"))
}

/// Returns an origin as a browser writes it, which is without the scheme's usual port.
fn origin(value: &Value) -> Result<String> {
    let text = string(value)?.trim_end_matches('/').to_ascii_lowercase();
    let is_bare = |uri: &Uri| uri.scheme().is_some() && uri.path() == "/" && !text.contains(['?', '#', '*', '@']);
    ensure!(text == ANY || text.parse().is_ok_and(|uri| is_bare(&uri)), "{text:?} is no origin");
    let usual_port = if text.starts_with("https:") { ":443" } else { ":80" };
    Ok(text.strip_suffix(usual_port).unwrap_or(&text).into())
}

fn host(value: &Value) -> Result<String> {
    let text = string(value)?.to_ascii_lowercase();
    let is_name = !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || b".-_".contains(&it));
    ensure!(text == ANY || is_name, "{text:?} is no host name");
    Ok(text)
}
