//! These types stand in for what a real machine has: a disk, an enclave, a clock and costly cryptography.

mod cheap_scheme;
mod disk;
mod enclave;

pub(crate) use cheap_scheme::Cheap;
pub(crate) use disk::Disk;
pub(crate) use enclave::VirtualEnclave;

/// A wall clock without skew shows this at the start of a run.
pub(crate) const EPOCH_MS: u64 = 1_800_000_000_000;
