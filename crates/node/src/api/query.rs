//! Reads a query. A misspelt key would silently get the default, so a near miss of a real one is refused.

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use crate::http::ApiError;

/// A key of this length or more may have two typos. With shorter ones that would catch other words, such as `time` for
/// `limit`.
const LONG_KEY_BYTES: usize = 8;

/// Lists the keys that a query has.
pub(crate) trait Keys {
    const KEYS: &[&str];
}

pub(crate) struct CheckedQuery<T>(pub T);

impl<T: Keys + DeserializeOwned, S: Sync> FromRequestParts<S> for CheckedQuery<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        for pair in parts.uri.query().unwrap_or_default().split('&') {
            let given = percent_decode_str(pair.split('=').next().unwrap_or_default()).decode_utf8_lossy();
            if let Some(meant) = near_miss(&given, T::KEYS) {
                return Err(ApiError::bad_request(format!("the query has the key {given:?}; write {meant}")));
            }
        }
        Ok(Self(Query::try_from_uri(&parts.uri)?.0))
    }
}

/// Returns the key that was probably meant, if `given` is close to one and is not a key itself.
fn near_miss(given: &str, keys: &[&'static str]) -> Option<&'static str> {
    // Strips what a second `?`, an HTML escape or a form's brackets leave around a key.
    let bare =
        given.trim_start_matches("amp;").trim_matches(|it: char| it.is_ascii_punctuation() && it != '_' || it == ' ');
    let is_near = |key: &&str| {
        let slips = if key.len() >= LONG_KEY_BYTES { 2 } else { 1 };
        bare.len() <= key.len() + 8 && strsim::osa_distance(&bare.to_lowercase(), key) <= slips
    };
    keys.iter().copied().find(is_near).filter(|_| !keys.contains(&given))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_are_caught_and_cache_busters_are_not() {
        let keys = ["from", "limit", "follow", "finality", "envelopes", "wait"];
        for (given, meant) in [
            ("finalty", "finality"),
            ("Finality", "finality"),
            ("envelope", "envelopes"),
            ("form", "from"),
            ("wiat", "wait"),
            ("folow", "follow"),
            ("amp;limit", "limit"),
            ("?from", "from"),
            ("from[]", "from"),
        ] {
            assert_eq!(near_miss(given, &keys), Some(meant), "{given}");
        }
        for given in ["from", "", "_", "t", "ts", "v", "cb", "time", "rand", "nonce", "format", "utm_source", "nocache"]
        {
            assert_eq!(near_miss(given, &keys), None, "{given}");
        }
    }
}
