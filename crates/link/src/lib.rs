//! What lies between a member's messages and its TCP connections, with no I/O, clock or threads. The node and the
//! simulator both drive it, and `docs/links.md` explains it.
//!
//! Internal to Rorqual, with no stable API.
//!
//! An [`Uplink`] decides what this member writes to each peer, and when. An [`Inbound`] turns one peer's frames back
//! into messages.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod bucket;
mod frame;
mod inbound;
mod link;
mod pacer;
mod probe;
mod stream;
#[cfg(test)]
mod tests;
mod uplink;

pub use frame::Frame;
pub use inbound::{Inbound, Malformed, Received};
pub use link::LinkView;
pub use probe::Echo;
pub use uplink::Uplink;
