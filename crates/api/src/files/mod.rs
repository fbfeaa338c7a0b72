//! Reads and writes the files that both clients and nodes use, and holds the parsers that all other files share.

pub mod credentials;
pub mod document;
pub mod enclaves;
pub mod genesis;
pub mod text;
pub mod units;
