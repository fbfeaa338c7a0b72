//! What drives the protocol for real: links to peers, the store's thread, the enclave's link and the HTTP API.
//!
//! Internal to Rorqual, with no stable API. What the HTTP API sends is stable.

mod advice;
mod api;
mod backoff;
mod blocking;
mod board;
mod chunks;
mod clients;
mod clock;
mod collateral;
mod driver;
mod effects;
mod enclave_link;
mod eras;
pub mod files;
pub mod follower;
mod health;
mod lineage;
mod listening;
mod meters;
mod options;
mod outbox;
mod peers;
pub mod resumption;
mod run;
mod tasks;
mod waiters;
mod writer;

pub use advice::fault_tolerance_warning;
pub use options::{EnclaveSource, RunOptions};
pub use peers::{client_config, server_config};
pub use run::run;
