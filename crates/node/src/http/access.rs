//! Who may do what through the API. All of it can change while the node runs.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::{HeaderMap, Method, StatusCode};
use ipnet::IpNet;
use rorqual_api::remote::Token;

use super::ApiError;
use super::browsers::Browsers;
use crate::clients::Rates;

const FORWARDED_FOR: &str = "x-forwarded-for";
/// A client that may only submit needs these paths too: to find the network, to seal, and to follow a transaction.
const SUBMITTERS_PATHS: &[&str] =
    &["/v1/status", "/v1/genesis", "/v1/changes", "/v1/sealing-key", "/v1/evidence", "/openapi.json"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rights {
    pub reads: bool,
    pub submits: bool,
}

impl Rights {
    pub const ALL: Self = Self { reads: true, submits: true };
    pub const NONE: Self = Self { reads: false, submits: false };

    /// Returns the rights that allow a request. Any one of them is enough.
    pub(super) fn needed_for(method: &Method, path: &str) -> Self {
        let submits = method == Method::POST;
        let is_shared = SUBMITTERS_PATHS.contains(&path) || path.starts_with("/v1/transactions/");
        Self { reads: !submits, submits: submits || is_shared }
    }

    /// Returns whether these rights include any of those that are needed.
    fn meet(self, needed: Self) -> bool {
        (self.reads && needed.reads) || (self.submits && needed.submits)
    }
}

/// Says what the holder of one token may do.
#[derive(Clone)]
pub(crate) struct Grant {
    /// It is `None` for the token in `token_file`, which many clients share.
    pub name: Option<Arc<str>>,
    pub token: Token,
    pub rights: Rights,
    pub rates: Rates,
    /// Its holder may have at most this many requests under way, counting streams and waits.
    pub connections: Option<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AddressLimits {
    pub connections: Option<usize>,
    pub rates: Rates,
    /// These networks are free of the limits.
    pub exempt: Vec<IpNet>,
}

#[derive(Clone)]
pub(crate) struct Access {
    pub grants: Vec<Grant>,
    /// A client without a token has these rights.
    pub anonymous: Rights,
    pub browsers: Browsers,
    pub trusted_proxies: Vec<IpNet>,
    pub per_address: AddressLimits,
}

fn contains(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address.to_canonical()))
}

impl Access {
    /// Returns the token's grant, or `None` for a client that is let in without a token.
    pub(super) fn authorize(&self, token: Option<&str>, needed: Rights) -> Result<Option<&Grant>, ApiError> {
        let unauthorized = |cause: &str| {
            let how = "as `Authorization: Bearer TOKEN`, or give rorqual --token-file or RORQUAL_TOKEN";
            Err(ApiError::new(StatusCode::UNAUTHORIZED, format!("{cause} {how}")))
        };
        // A node that is open to all takes no notice of a token, which a client may send to all of its nodes.
        let Some(token) = token.filter(|_| !self.grants.is_empty() || !self.anonymous.meet(needed)) else {
            return if self.anonymous.meet(needed) {
                Ok(None)
            } else {
                unauthorized("this member needs a token; send it")
            };
        };
        let hash = Token::hash(token);
        match self.grants.iter().find(|grant| grant.token.has_hash(&hash)) {
            Some(grant) if grant.rights.meet(needed) || self.anonymous.meet(needed) => Ok(Some(grant)),
            Some(_) => {
                let what = if needed.reads { "read" } else { "submit" };
                Err(ApiError::new(
                    StatusCode::FORBIDDEN,
                    format!("this token may not {what}; ask the operator for one that may"),
                ))
            }
            None => unauthorized("the token is wrong; send one that this member's operator has given you"),
        }
    }

    pub(super) fn is_proxy(&self, peer: IpAddr) -> bool {
        contains(&self.trusted_proxies, peer)
    }

    /// Returns the address of the client behind any trusted proxies. Each of those vouches for the address before it.
    /// Whatever stands before that, the client has written.
    pub(super) fn client_address(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let values = headers.get_all(FORWARDED_FOR).iter().rev();
        let mut hops = values.flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b',')).map(parse_hop);
        let mut address = peer;
        while self.is_proxy(address)
            && let Some(Some(earlier)) = hops.next()
        {
            address = earlier;
        }
        address
    }

    /// Returns the limits on an address, unless it is exempt.
    pub(super) fn limits_of(&self, address: IpAddr) -> Option<&AddressLimits> {
        Some(&self.per_address).filter(|limits| !contains(&limits.exempt, address))
    }
}

/// Reads one address of `X-Forwarded-For`. Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    hop.parse().ok().or_else(|| hop.parse::<std::net::SocketAddr>().ok().map(|address| address.ip()))
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    #[test]
    fn only_what_trusted_proxies_have_added_counts() {
        let access = Access {
            grants: Vec::new(),
            anonymous: Rights::ALL,
            browsers: Browsers::default(),
            trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()],
            per_address: AddressLimits::default(),
        };
        for (peer, values, client) in [
            ("192.0.2.1", &["192.0.2.9"][..], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.9, 192.0.2.2"], "192.0.2.2"),
            ("::ffff:10.0.0.1", &["192.0.2.9", "192.0.2.2:80 ,10.0.0.2"], "192.0.2.2"),
            ("10.0.0.1", &["\u{e9}, 192.0.2.2"], "192.0.2.2"),
            ("10.0.0.1", &["192.0.2.9, unknown"], "10.0.0.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
        ] {
            let mut headers = HeaderMap::new();
            for value in values {
                headers.append(FORWARDED_FOR, HeaderValue::from_bytes(value.as_bytes()).unwrap());
            }
            assert_eq!(access.client_address(peer.parse().unwrap(), &headers).to_string(), client, "{values:?}");
        }
    }
}
