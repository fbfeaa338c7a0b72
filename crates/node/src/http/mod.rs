//! An HTTP server for any router: TLS, tokens, limits on what clients hold, and a drain at the end.
//!
//! `server` accepts connections, `connection` speaks TLS and HTTP on each, and `admission` decides whether a request
//! reaches its route. All three follow the operator's `policy`.

mod access;
mod admission;
pub(crate) mod assets;
mod bodies;
mod browsers;
mod connection;
mod description;
mod error;
mod policy;
mod readers;
mod server;
mod socket;

pub(crate) use access::{Access, AddressLimits, Grant, Rights};
pub(crate) use browsers::{ANY, Browsers};
pub(crate) use description::with_access_rules;
pub(crate) use error::ApiError;
pub(crate) use policy::{ApiPolicy, Limits};
pub(crate) use readers::ReaderPermit;
pub(crate) use server::{serve, serve_briefly};
