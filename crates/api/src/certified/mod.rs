//! The log with its certificates, for readers that trust no node. `docs/followers.md` gives the format.

mod fault;
pub mod frame;
mod reader;
mod source;
mod survey;
#[cfg(test)]
mod tests;
mod turns;
pub mod vouching;

pub use fault::{Fault, FaultKind};
pub use reader::Reader;
pub use source::Certified;
pub use survey::{Survey, TipReport};
