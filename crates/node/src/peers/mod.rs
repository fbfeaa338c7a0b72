//! Links between members. Each member dials every other, and sends only on the links that it dialled.
//!
//! `start` begins an era's links: a `dial` task for each peer, and an `accept` task that starts a `receive` task for
//! each. A link is `tls`, then a greeting (`hello`), then frames. A node without a seat uses only `era_poll` and
//! `handover`.

mod accept;
mod dial;
mod dial_errors;
mod endpoint;
mod era_poll;
mod handover;
mod hello;
mod links;
mod receive;
mod single_message;
mod socket;
mod start;
mod tips;
mod tls;
mod wire;

pub(crate) use endpoint::Endpoint;
pub(crate) use era_poll::poll_for_era;
pub(crate) use handover::hand_over;
pub use single_message::send_single_message;
pub(crate) use start::start;
pub use tls::{client_config, server_config};
pub(crate) use wire::silence_limit;
