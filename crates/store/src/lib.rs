//! A member's journal and log on disk. `docs/storage.md` gives the format and the guarantees.
//!
//! This crate is internal to Rorqual, with no stable API. The format is stable.
//!
//! Every record goes to the journal, so one sync makes a group durable. The log's own files are derived from the
//! journal. They are synced when a segment is closed, and what came since is derived again when the store is opened.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod accepted_pieces;
mod cache;
mod disk;
mod entry;
mod error;
mod files;
mod folder;
mod format;
mod journal;
mod log_writer;
mod manifest;
mod open;
mod reader;
mod replay;
mod retention;
mod retention_clock;
mod scan;
mod spans;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use error::{ReadError, StoreError};
pub use reader::{LogEntry, LogRange, Reader};
pub use retention::Retention;
pub use store::Store;
