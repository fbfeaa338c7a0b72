//! The log with its certificates, for readers that trust no node. `docs/followers.md` gives the format.

mod fault;
pub mod frame;
mod reader;
#[cfg(test)]
mod tests;
pub mod vouching;

pub use fault::{Fault, FaultKind};
pub use reader::{Certified, Reader};
