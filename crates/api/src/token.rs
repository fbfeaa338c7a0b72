//! The bearer token that a client sends and a node checks.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};
use hyper::header::HeaderValue;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

const MAX_TOKEN_BYTES: usize = 4096;

/// A bearer token. Neither `Debug` nor an error shows it.
#[derive(Clone, Debug)]
pub struct Token {
    header: HeaderValue,
    hash: TokenHash,
}

/// The SHA-256 of a token. Tokens are compared by hash, so that the time taken tells nothing about their length.
#[derive(Clone)]
pub struct TokenHash([u8; 32]);

impl fmt::Debug for TokenHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenHash").finish_non_exhaustive()
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.has_hash(&other.hash)
    }
}

impl FromStr for Token {
    type Err = Error;

    /// Takes only what RFC 6750 allows, so that quotes or a `NAME=` never pass as part of the secret.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let body = text.trim_end_matches('=');
        ensure!(!body.is_empty(), "the token is empty");
        ensure!(!text.contains('\n'), "there are several lines; keep only the token");
        ensure!(text.len() <= MAX_TOKEN_BYTES, "the token has over {MAX_TOKEN_BYTES} characters");
        if let Some(index) = body.chars().position(|it| !it.is_ascii_alphanumeric() && !"-._~+/".contains(it)) {
            bail!(
                "character {} cannot be in a token; write the token alone, without quotes or spaces, in ASCII \
                 letters, digits and -._~+/ with any = at its end",
                index + 1
            );
        }
        let mut header = HeaderValue::try_from(format!("{}{text}", Self::SCHEME))?;
        header.set_sensitive(true);
        Ok(Self { header, hash: Self::hash(text) })
    }
}

impl Token {
    const SCHEME: &str = "Bearer ";

    /// Returns the value of the `Authorization` header.
    pub(crate) fn header(&self) -> &HeaderValue {
        &self.header
    }

    pub fn byte_len(&self) -> usize {
        self.header.len() - Self::SCHEME.len()
    }

    pub fn hash(given: &str) -> TokenHash {
        TokenHash(Sha256::digest(given).into())
    }

    /// Compares in constant time.
    pub fn has_hash(&self, hash: &TokenHash) -> bool {
        self.hash.0.ct_eq(&hash.0).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_not_printed() {
        assert!(!format!("{:?}", "hidden".parse::<Token>().unwrap()).contains("hidden"));
        assert!(!"hidden!".parse::<Token>().unwrap_err().to_string().contains("hidden"));
    }
}
