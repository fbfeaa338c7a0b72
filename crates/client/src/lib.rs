//! Submit to a Rorqual network and follow its log, trusting only its genesis.
//!
//! A [`Client`] goes from one member to the next when one fails or lies, and checks what it is told against the
//! committee's certificates, through every change of members. It runs on Tokio, and reports what it passes over
//! through `tracing`.
//!
//! ```no_run
//! use rorqual_client::{Client, Genesis, Node};
//!
//! # async fn example() -> Result<(), rorqual_client::Error> {
//! let genesis = Genesis::read("localnet/genesis.toml")?;
//! let nodes = [Node::new("http://127.0.0.1:7001")?, Node::new("http://127.0.0.1:7011")?];
//! let client = Client::new(&genesis, nodes)?;
//!
//! let receipt = client.submit(b"hello").await?;
//! let mut log = client.follow(receipt.commit);
//! loop {
//!     let commit = log.next().await?;
//!     for transaction in commit.transactions() {
//!         println!("{}.{}: {:?}", commit.index(), transaction.position, transaction.bytes);
//!     }
//! }
//! # }
//! ```
//!
//! # A replicated key-value store
//!
//! Run it with `cargo run --example kv -- localnet/genesis.toml http://127.0.0.1:70{0,1}1`.
//!
//! ```no_run
#![doc = include_str!("../examples/kv.rs")]
//! ```

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod client;
mod endpoints;
mod error;
mod keys;
mod known;
mod log;
mod network;

pub use client::{Client, Receipt};
pub use error::{Error, ErrorKind};
pub use log::{Commit, Log, Transaction};
pub use network::{Genesis, Node};
