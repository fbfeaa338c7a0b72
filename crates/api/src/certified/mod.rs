//! Reads the log with its certificates, for clients that trust no node. `docs/followers.md` gives the format.

pub mod frame;
mod reader;
mod source;
mod survey;
#[cfg(test)]
mod tests;
pub mod vouching;

pub use crate::fault::Fault;
pub use reader::Reader;
pub use source::Certified;
pub use survey::{Survey, TipReport};
