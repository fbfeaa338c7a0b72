//! `config.toml`: the choices that members need not share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rorqual_api::files::document::{FORMAT_VERSION, Section, boolean, integer, string};
use rorqual_api::files::units::{format_size, parse_duration, parse_size};
use rorqual_protocol::{Shares, Tuning};
use rorqual_store::Retention;
use toml::Value;

use super::api::ApiConfig;

const KEYS: &[&str] =
    &["peer_listen", "api_listen", "api", "enclave", "rho_rounds", "shares", "mempool_size", "retention", "collateral"];

/// The smallest mempool has room for the largest transaction.
const MEMPOOL_BYTES: std::ops::RangeInclusive<u64> = 2 << 20..=64 << 30;

/// Says where fresh collateral for a hardware enclave's evidence comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CollateralService {
    pub url: String,
    pub verifies_tls: bool,
}

#[derive(Clone)]
pub struct MemberConfig {
    pub peer_listen: SocketAddr,
    pub api_listen: SocketAddr,
    pub api: ApiConfig,
    /// Says whether the member has an enclave. It matters only to the broadcast that uses enclaves.
    pub enclave: bool,
    pub tuning: Tuning,
    pub retention: Retention,
    pub collateral_service: Option<CollateralService>,
}

impl MemberConfig {
    pub fn new(peer_listen: SocketAddr, api_listen: SocketAddr) -> Self {
        Self {
            peer_listen,
            api_listen,
            api: ApiConfig::default(),
            enclave: true,
            tuning: Tuning::default(),
            retention: Retention::default(),
            collateral_service: None,
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let mut file = Section::open(path, KEYS)?;
        let peer_listen = file.field("peer_listen", r#"write peer_listen = "127.0.0.1:7000""#).required(listen)?;
        let api_listen = file.field("api_listen", r#"write api_listen = "127.0.0.1:7001""#).required(listen)?;
        if peer_listen == api_listen {
            return Err(file.error("api_listen", "is the same as `peer_listen`", "give it another port"));
        }

        let enclave = file.field("enclave", "write true or false, without quotes").optional(boolean)?.unwrap_or(true);
        let defaults = Tuning::default();
        let rho_rounds =
            file.field("rho_rounds", "use 1 to 1000000").optional(|value| integer(value, 1..=1_000_000))?;
        let shares = file.field("shares", r#"write "adaptive" or "eager""#).optional(shares)?;
        let mempool_bytes = file.field("mempool_size", r#"use "2MiB" to "64GiB""#).optional(mempool_bytes)?;
        let tuning = Tuning {
            rho_rounds: rho_rounds.unwrap_or(defaults.rho_rounds),
            shares: shares.unwrap_or(defaults.shares),
            mempool_bytes: mempool_bytes.unwrap_or(defaults.mempool_bytes),
            ..defaults
        };

        let retention = read_retention(&mut file)?;
        let mut table = file.table("collateral", &["url", "verify_tls"])?;
        let url =
            table.field("url", r#"write url = "https://HOST:PORT", or remove it to use files alone"#).optional(url)?;
        let verifies_tls = table.field("verify_tls", "write true or false, without quotes").optional(boolean)?;
        let collateral_service = url.map(|url| CollateralService { url, verifies_tls: verifies_tls.unwrap_or(true) });
        let api = ApiConfig::read(&mut file)?;
        Ok(Self { peer_listen, api_listen, api, enclave, tuning, retention, collateral_service })
    }

    pub(super) fn render(&self) -> String {
        let Self { peer_listen, api_listen, api, enclave, tuning, retention, collateral_service } = self;
        let api = api.render();
        let rho_rounds = tuning.rho_rounds;
        let shares = match tuning.shares {
            Shares::Adaptive => "adaptive",
            Shares::Eager => "eager",
        };
        let mempool_size = format_size(tuning.mempool_bytes as u64);
        let limit = |key: &str, value: Option<String>, example: &str| match value {
            Some(value) => format!(r#"{key} = "{value}""#),
            None => format!(r#"# {key} = "{example}""#),
        };
        let size = limit("size", retention.max_bytes.map(format_size), "100GiB");
        let age = limit("age", retention.max_age.map(|age| humantime::format_duration(age).to_string()), "30days");
        let service =
            limit("url", collateral_service.as_ref().map(|service| service.url.clone()), "https://kdsintf.amd.com");
        let verifies_tls = collateral_service.as_ref().is_none_or(|service| service.verifies_tls);
        format!(
            r#"# One Rorqual member's own settings. Restart the member after a change, except as [api] says.
version = {FORMAT_VERSION}

# Where it listens for the other members. They dial its address in genesis.toml, which must lead here.
peer_listen = "{peer_listen}"

# Where it listens for clients. For any address but loopback, set TLS and a token under [api] below.
api_listen = "{api_listen}"

# Whether it has an enclave, if the genesis's broadcast uses them. Without one, its vertices need the others' votes.
# A change takes effect in the next term, which the member asks for.
enclave = {enclave}

# For how many rounds a member stays marked late.
rho_rounds = {rho_rounds}

# "adaptive" sends the body of a share only where it is likely to be needed. "eager" always sends it.
shares = "{shares}"

# Room for transactions that are accepted and not yet ordered. When it is full, clients get 429.
mempool_size = "{mempool_size}"

{api}

# An enclave on SGX, TDX or SEV-SNP needs its vendor's collateral. It is read from collateral/ in this folder, and
# renewed there from this service if one is named. It is signed, so a service with a self-signed certificate will do.
[collateral]
{service}
verify_tls = {verifies_tls}

# The oldest commits are deleted once the log passes either limit. With neither, the whole log is kept.
[retention]
{size}
{age}
"#
        )
    }
}

pub(super) fn read_retention(file: &mut Section) -> Result<Retention> {
    let mut table = file.table("retention", &["size", "age"])?;
    Ok(Retention {
        max_bytes: table
            .field("size", r#"write size = "100GiB", or remove it to set no limit"#)
            .optional(|value| above_zero(parse_size(string(value)?)?))?,
        max_age: table
            .field("age", r#"write age = "30days", or remove it to set no limit"#)
            .optional(|value| above_zero(parse_duration(string(value)?)?))?,
    })
}

/// Reads an address to listen on. A port alone, or with `localhost`, is on loopback.
fn listen(value: &Value) -> Result<SocketAddr> {
    let text = match value {
        Value::Integer(port) => port.to_string(),
        _ => string(value)?.to_owned(),
    };
    let on_loopback = text.strip_prefix("localhost:").unwrap_or(&text).parse::<u16>();
    let address = on_loopback.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse::<SocketAddr>());
    address.ok().filter(|address| address.port() != 0).with_context(|| format!("{text:?} is not IP:PORT"))
}

fn url(value: &Value) -> Result<String> {
    let url = string(value)?.trim_end_matches('/');
    let parsed = url.parse::<hyper::Uri>().ok().filter(|it| it.host().is_some() && it.query().is_none());
    ensure!(parsed.is_some_and(|it| matches!(it.scheme_str(), Some("http" | "https"))), "{url:?} is no such address");
    Ok(url.into())
}

fn shares(value: &Value) -> Result<Shares> {
    match string(value)?.to_ascii_lowercase().as_str() {
        "adaptive" => Ok(Shares::Adaptive),
        "eager" => Ok(Shares::Eager),
        other => bail!("there is no mode {other:?}"),
    }
}

fn mempool_bytes(value: &Value) -> Result<usize> {
    let bytes = parse_size(string(value)?)?;
    ensure!(MEMPOOL_BYTES.contains(&bytes), "{} is out of range", format_size(bytes));
    Ok(bytes.try_into()?)
}

fn above_zero<T: Default + PartialEq>(limit: T) -> Result<T> {
    ensure!(limit != T::default(), "a limit of 0 would keep nothing");
    Ok(limit)
}
