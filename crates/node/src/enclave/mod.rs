//! The host's side of the connection to its enclave.

mod authentication;
pub(crate) mod collateral;
pub(crate) mod link;
mod responses;
mod source;

pub(crate) use responses::ResponseRouter;
pub use source::EnclaveSource;
