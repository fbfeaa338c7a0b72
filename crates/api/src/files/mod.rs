//! The files that clients read too, and what every file is read with.

pub mod credentials;
pub mod document;
pub mod enclaves;
pub mod genesis;
pub mod text;
pub mod units;
