//! `[api]` in `config.toml`: TLS and the limits. `access.rs` has the rest.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use humantime::format_duration;
use rorqual_api::files::credentials::{exposure, read_certificates, read_private_key};
use rorqual_api::files::document::{Section, integer, string};
use rorqual_api::files::units::parse_duration;
use rorqual_api::remote::Remote;
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;
use toml::Value;
use x509_parser::parse_x509_certificate;

use super::access::{self, AccessConfig, path, setting};
use crate::http::{Access, ApiPolicy, Limits, Rights};

const KEYS: &[&str] = &[
    "certificate_file",
    "key_file",
    "max_connections",
    "max_readers",
    "first_request_timeout",
    "idle_timeout",
    "drain_timeout",
];
const EXPIRY_WARNING_DAYS: i64 = 14;

/// Holds `[api]` as it is written. Paths are relative to the node's folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ApiConfig {
    tls: Option<TlsFiles>,
    pub(super) access: AccessConfig,
    limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct TlsFiles {
    certificate: PathBuf,
    key: PathBuf,
}

impl ApiConfig {
    pub(super) fn read(file: &mut Section) -> Result<Self> {
        let mut table = file.table("api", &[access::KEYS, KEYS].concat())?;
        let access = AccessConfig::read(&mut table)?;
        let mut path_at = |key| table.field(key, "name a file, or remove the line").optional(path);
        let certificate = path_at("certificate_file")?;
        let key = path_at("key_file")?;
        let missing = |key| table.error(key, "is missing", "TLS needs both `certificate_file` and `key_file`");
        let tls = match (certificate, key) {
            (Some(certificate), Some(key)) => Some(TlsFiles { certificate, key }),
            (Some(_), None) => return Err(missing("key_file")),
            (None, Some(_)) => return Err(missing("certificate_file")),
            (None, None) => None,
        };

        let defaults = Limits::default();
        let mut count =
            |key, most: usize| table.field(key, &format!("use 1 to {most}")).optional(|value| integer(value, 1..=most));
        let connections = count("max_connections", defaults.connections)?.unwrap_or(defaults.connections);
        let readers = count("max_readers", connections)?.unwrap_or(connections.div_ceil(2));
        let mut timeout_at = |key| table.field(key, r#"use "1s" to "1h""#).optional(timeout);
        let limits = Limits {
            connections,
            readers,
            first_request_timeout: timeout_at("first_request_timeout")?.unwrap_or(defaults.first_request_timeout),
            idle_timeout: timeout_at("idle_timeout")?.unwrap_or(defaults.idle_timeout),
            drain_timeout: timeout_at("drain_timeout")?.unwrap_or(defaults.drain_timeout),
        };
        Ok(Self { tls, access, limits })
    }

    /// Returns the table as text. A setting that has its default is written as a comment.
    pub(super) fn render(&self) -> String {
        let Self { tls, access, limits } = self;
        let defaults = Limits::default();
        let file = |key: &str, path: Option<&PathBuf>, example: &str| match path {
            Some(path) => format!("{key} = {}", Value::from(path.display().to_string())),
            None => format!(r#"# {key} = "{example}""#),
        };
        let prefix = |is_default| if is_default { "# " } else { "" };
        let count = |key: &str, count: usize, default| format!("{}{key} = {count}", prefix(count == default));
        let time = |key: &str, time: Duration, default| {
            format!(r#"{}{key} = "{}""#, prefix(time == default), format_duration(time))
        };
        [
            "# TLS from two PEM files, and a token that clients must send. Paths are relative to this folder.\n\
             # docs/access.md adds named tokens, rates, proxies and origins. Those and the three files reload as it \
             runs.\n[api]"
                .into(),
            file("certificate_file", tls.as_ref().map(|it| &it.certificate), "api.crt"),
            file("key_file", tls.as_ref().map(|it| &it.key), "api.key"),
            file("token_file", access.shared_token.as_ref(), "api.token"),
            count("max_connections", limits.connections, defaults.connections),
            count("max_readers", limits.readers, limits.connections.div_ceil(2)),
            time("first_request_timeout", limits.first_request_timeout, defaults.first_request_timeout),
            time("idle_timeout", limits.idle_timeout, defaults.idle_timeout),
            time("drain_timeout", limits.drain_timeout, defaults.drain_timeout),
        ]
        .join("\n")
    }

    /// Reads the files that it names. `before` is what is in force, if this is a reload.
    pub(super) fn load(&self, folder: &Path, before: Option<&Access>) -> Result<ApiPolicy> {
        let secrets = self.tls.iter().map(|tls| &tls.key).chain(self.access.token_files());
        secrets.filter_map(|path| exposure(&folder.join(path))).for_each(|warning| tracing::warn!("{warning}"));
        let tls = self.tls.as_ref().map(|files| files.acceptor(folder)).transpose()?;
        self.warn_of_expiry(folder);
        Ok(ApiPolicy { tls, access: self.access.load(folder, before)?, limits: self.limits })
    }

    pub(super) fn warn_of_expiry(&self, folder: &Path) {
        let Some(path) = self.tls.as_ref().map(|files| folder.join(&files.certificate)) else { return };
        let chain = read_certificates(&path).unwrap_or_default();
        let Some((_, certificate)) = chain.first().and_then(|der| parse_x509_certificate(der).ok()) else { return };
        let name = path.display();
        let validity = certificate.validity();
        match validity.time_to_expiration() {
            Some(left) if left.whole_days() >= EXPIRY_WARNING_DAYS => {}
            Some(_) => tracing::warn!("{name} expires on {}; renew it", validity.not_after),
            None => tracing::error!(
                "{name} is valid only from {} to {}, so clients refuse it; renew it",
                validity.not_before,
                validity.not_after
            ),
        }
    }

    /// Returns how a program on the same machine, which can read the folder, reaches the API that listens on `address`.
    pub fn local_remote(&self, folder: &Path, mut address: SocketAddr) -> Result<Remote> {
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        let (scheme, trusted) = match &self.tls {
            Some(files) => ("https", read_certificates(&folder.join(&files.certificate))?),
            None => ("http", Vec::new()),
        };
        let grants = self.access.load(folder, None)?.grants;
        let token = grants.into_iter().find(|grant| grant.rights == Rights::ALL).map(|grant| grant.token);
        Remote::new(format!("{scheme}://{address}").parse()?, trusted, token)
    }

    /// Returns the files that it names.
    pub(super) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.tls.iter().flat_map(|tls| [&tls.certificate, &tls.key]).chain(self.access.token_files())
    }
}

impl TlsFiles {
    fn acceptor(&self, folder: &Path) -> Result<TlsAcceptor> {
        let certificate_path = folder.join(&self.certificate);
        let key_path = folder.join(&self.key);
        let chain = read_certificates(&certificate_path).with_context(|| setting(folder, "certificate_file"))?;
        let key = read_private_key(&key_path).with_context(|| setting(folder, "key_file"))?;
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, as do the members' links")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let certificate_name = certificate_path.display();
        let key_name = key_path.display();
        let config = builder.with_no_client_auth().with_single_cert(chain, key).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => anyhow!(
                "{key_name} is not the key of the first certificate in {certificate_name}; use the pair that was made \
                 together, with the member's certificate before its issuers'"
            ),
            rustls::Error::InvalidCertificate(cause) => {
                anyhow!("{certificate_name} cannot be used ({cause}); it needs X.509 version 3, with a subjectAltName")
            }
            _ => anyhow!(
                "{key_name} cannot be used; it needs ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits"
            ),
        })?;
        Ok(Arc::new(config).into())
    }
}

fn timeout(value: &Value) -> Result<Duration> {
    let time = parse_duration(string(value)?)?;
    ensure!((Duration::from_secs(1)..=Duration::from_secs(3600)).contains(&time), "{time:?} is out of range");
    Ok(time)
}
