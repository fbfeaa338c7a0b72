//! Collateral is what a vendor publishes so that its hardware's reports can be checked: certificates, revocation lists
//! and patch levels. A member sends it to its peers with its enclave's report.

mod cache;
mod service;
mod thread;

pub(crate) use cache::CollateralCache;
pub(crate) use thread::run;
