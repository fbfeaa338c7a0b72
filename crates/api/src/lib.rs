//! What members and their clients share: the HTTP API's formats, the genesis file, and the means to call nodes.
//!
//! A call to a node goes through three layers. [`remote`] makes one request to one node, [`retry`] says how long to
//! pause after a failure, and [`failover`] says which node to ask next.
//!
//! This crate is internal to Rorqual, with no stable API. The formats are stable.

#![forbid(unsafe_code)]

pub mod certified;
pub mod changes;
pub mod commit;
pub mod failover;
pub mod fault;
pub mod files;
#[cfg(test)]
mod mock;
pub mod model;
pub mod proof;
pub mod remote;
pub mod retry;
pub mod sealer;
mod token;
