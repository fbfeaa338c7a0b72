//! The server and the binary, as a host and as strangers see them.

#![cfg(feature = "std")]

mod binary;
mod host;
mod server;
