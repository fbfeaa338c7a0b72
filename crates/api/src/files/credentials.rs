//! Reads tokens, certificates and their keys, however an editor or a shell saved them.

#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, ensure};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::document::read_text;
use super::text::is_blank;
use crate::token::Token;

pub fn read_token(path: &Path) -> Result<Token> {
    let text = Zeroizing::new(read_text(path)?);
    text.trim_matches(is_blank).parse().with_context(|| path.display().to_string())
}

/// Returns a warning if every user of the machine may read this secret. A group may, since containers are given
/// their secrets that way.
pub fn exposure(path: &Path) -> Option<String> {
    #[cfg(not(unix))]
    let is_exposed = false;
    #[cfg(unix)]
    let is_exposed = path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0);
    is_exposed.then(|| format!("{0} is readable by every user of this machine; run chmod 600 {0}", path.display()))
}

/// Returns the certificates in a PEM file, in its order. There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse_certificates(path, &read_text(path)?)
}

/// Parses certificates in PEM. `path` only names them in errors.
pub fn parse_certificates(path: &Path, text: &str) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(tidied(text).as_bytes()).collect();
    let certificates = certificates.map_err(|error| corrupt_pem(path, &error))?;
    ensure!(
        !certificates.is_empty(),
        "{} holds no certificate; it needs one in PEM, which starts with -----BEGIN CERTIFICATE-----",
        path.display()
    );
    Ok(certificates)
}

pub fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = tidied(&Zeroizing::new(read_text(path)?));
    let name = path.display();
    ensure!(
        !text.contains("BEGIN ENCRYPTED") && !text.contains("4,ENCRYPTED"),
        "{name} is locked with a passphrase; write a copy without one, with `openssl pkey -in {name}`"
    );
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => {
            anyhow!("{name} holds no private key; it needs one in PEM, which starts with -----BEGIN PRIVATE KEY-----")
        }
        error => corrupt_pem(path, &error),
    })
}

/// Undoes what pasting does: indents, and blanks that are not plain spaces.
fn tidied(text: &str) -> Zeroizing<String> {
    let mut tidy = Zeroizing::new(String::with_capacity(text.len() + 1));
    for line in text.lines() {
        tidy.extend(line.trim_matches(is_blank).chars().map(|it| if is_blank(it) { ' ' } else { it }));
        tidy.push('\n');
    }
    tidy
}

/// Describes a PEM error in our own words, since the parser's message may quote a line of a key.
fn corrupt_pem(path: &Path, error: &pem::Error) -> Error {
    let cause = match error {
        pem::Error::MissingSectionEnd { .. } => "an -----END line is missing",
        pem::Error::IllegalSectionStart { .. } => "a -----BEGIN line does not end in five dashes",
        _ => "what is between -----BEGIN and -----END is not Base64",
    };
    anyhow!("{} is damaged: {cause}; copy the whole file again", path.display())
}
