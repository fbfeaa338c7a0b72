//! A node with no vote, which checks certificates and serves the log.

mod fetch;
mod run;
mod writer;

pub use run::{FollowOptions, run};
