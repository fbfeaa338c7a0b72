//! The types that hosts and enclaves both need: committees, vertices, signatures, erasure coding and their encoding.
//!
//! This crate is internal to Rorqual. Nothing here is a stable API, but the encodings are: add enum variants at the
//! end, and never change a struct without a new format version.
//!
//! The files form layers around [`Chain`]. Below it lie the encoding, keys, the committee, the genesis, the
//! cryptographic schemes and the plain data in `data`. Above it lies all that is checked against a chain: ballots,
//! vertices, certificates, dealings, changes and eras.

#![no_std]
#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod ancestry;
#[cfg(feature = "host")]
pub mod avid;
mod ballot;
pub mod boundary;
mod chain;
pub mod change;
pub mod codec;
#[cfg(feature = "host")]
pub mod coin;
#[cfg(feature = "host")]
mod coin_parts;
pub mod commit;
mod committee;
pub mod crypto;
mod data;
pub mod dealing;
mod digest;
pub mod envelope;
pub mod era;
pub mod erasure;
mod genesis;
mod ids;
pub mod interpolation;
mod keys;
pub mod limits;
mod marker;
pub mod merkle;
mod payload;
mod payload_error;
mod platform;
pub mod policy;
mod slot;
#[cfg(test)]
mod tests;
#[cfg(feature = "host")]
mod vector_commitment;
mod vertex;

pub use ballot::{Ballot, Offer};
pub use chain::Chain;
pub use committee::{Committee, CommitteeError, MemberId, MemberSet, Seat};
pub use digest::Digest;
pub use genesis::{Broadcast, CoinPoint, Genesis, GenesisError, Order, Rules, Setting};
pub use ids::{TransactionId, transaction_id};
pub use payload::Payload;
pub use payload_error::PayloadError;
pub use slot::{Position, Round, Slot, Term};
pub use vertex::{Edge, Endorsement, Header, SignedHeader, SignedVertex, Vertex};
