//! The plain data that a [`Chain`](crate::Chain) holds about its earlier eras.
//!
//! Checking this data needs a `Chain`. So each type is defined here, below `Chain`, and the crate's public module of
//! the same name adds the checks and exports it.

pub mod commit;
pub mod dealing;
pub mod era;
