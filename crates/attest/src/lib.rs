//! Checks evidence from TEE hardware, offline: first that it is its vendor's, and then that a policy accepts it.
//!
//! This crate is internal to Rorqual, with no stable API. The encoding of [`Evidence`] is stable.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod certificates;
mod claims;
mod evidence;
pub mod intel;
mod nitro;
mod policy;
mod refusal;
pub mod snp;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod verify;

pub use certificates::certificates_in;
pub use claims::{AmdMachine, Claims, Tcb};
pub use evidence::{Collateral, Evidence};
pub use policy::admit;
pub use refusal::{Check, Refusal};
pub use verify::{claimed_measurement, verify};
