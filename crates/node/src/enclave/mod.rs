//! The host's side of the connection to its enclave.

mod authentication;
#[cfg(feature = "hardware")]
pub(crate) mod collateral;
pub(crate) mod link;
mod report;
mod responses;
mod source;

pub(crate) use responses::ResponseRouter;
pub use source::EnclaveSource;
