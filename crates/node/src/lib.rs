//! What drives the protocol for real: links to peers, the store's thread, the enclave's link and the HTTP API.
//!
//! Internal to Rorqual, with no stable API. What the HTTP API sends is stable.

pub mod api;
pub mod files;
mod options;

pub use options::{EnclaveSource, RunOptions};
