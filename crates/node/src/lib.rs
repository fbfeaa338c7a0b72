//! What drives the protocol for real: links to peers, the store's thread, the enclave's link and the HTTP API.
//!
//! Internal to Rorqual, with no stable API. What the HTTP API sends is stable.
//!
//! The modules are listed in layers. Each imports only from layers with a lower number. To follow a member, start
//! at `member/lifecycle.rs`, then read `member/eras.rs` and `driver/mod.rs`.

// 1. Building blocks: time, threads, sockets and retries, an operator's warnings, and each client's limits.
mod clients;
mod util;
mod warnings;

// 2. The state that a node's threads publish, and that its API and health checks read.
mod shared;

// 3. The HTTP server, with TLS, tokens and limits, but no routes.
mod http;

// 4. The files in a node's folder.
pub mod files;

// 5. The protocol's task with the threads that store and compute for it, and the latest era that the node knows.
mod driver;
mod latest_era;

// 6. What feeds the driver: the links to peers, and the link to the enclave with its collateral.
mod enclave;
mod peers;

// 7. Whether the node is ready, and if not, why.
mod health;

// 8. The routes of the HTTP API.
mod api;

// 9. What the command line calls: a member, a follower, and the steps that need a stopped member's store.
pub mod follower;
mod member;
pub mod resumption;

pub use enclave::EnclaveSource;
pub use member::{RunOptions, run};
pub use peers::{client_config, send_single_message, server_config};
pub use warnings::fault_tolerance_warning;
