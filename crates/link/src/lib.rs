//! This crate lies between a member's messages and its TCP connections, and has no I/O, clock or threads. The node and
//! the simulator both drive it, and `docs/links.md` explains it.
//!
//! It is internal to Rorqual, with no stable API.
//!
//! An [`Uplink`] decides what this member writes to each peer, and when. An [`Inbound`] turns one peer's frames back
//! into messages.
//!
//! On its way out, `route` sorts a message into small or bulk. Bulk waits in the `stream` or in a lane of its `link`,
//! until the `bucket` has tokens and the `fair_queue` picks it. Each link's `probe` measurements are combined into
//! `estimates`, from which the `pacer` sets the bucket's rate.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod bucket;
mod estimates;
mod fair_queue;
mod frame;
mod inbound;
mod link;
mod links;
mod pacer;
mod probe;
mod route;
mod stream;
#[cfg(test)]
mod tests;
mod uplink;

pub use frame::Frame;
pub use inbound::{Inbound, Malformed, Received};
pub use link::LinkView;
pub use probe::Echo;
pub use uplink::Uplink;
