//! One member as a state machine, with no I/O, clock or threads.
//!
//! Internal to Rorqual, with no stable API. The encodings of [`Message`] and [`Record`]'s parts are stable.
//!
//! A driver feeds a [`Member`] all the input that is ready, polls it once, does what the [`Step`] says, and polls
//! again at the deadline if nothing comes before.
//!
//! Start reading at `member/mod.rs`, which shows the parts and the order in which they run. `docs/architecture.md`
//! maps them to the paper, and says where a new message or a new broadcast goes.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

// The member joins the parts.
mod member;

// These are the parts. `member/mod.rs` says which may use which.
mod broadcast;
mod catch_up;
mod eras;
mod finality;
mod freeze;
mod keys;
mod ordering;
mod proposing;
mod sealing;
mod statuses;
mod submissions;

// These are what goes into the parts and comes out of them.
mod archive;
mod branch;
mod check;
mod config;
mod context;
mod halt;
pub mod message;
mod outflow;
pub mod record;
mod step;
mod task;
mod view;

// These are data and rules. They know of no timer and send nothing.
mod checkpoint;
mod consensus;
mod dag;
mod equivocation;
mod evidence;
pub mod host_broadcast;
pub mod opening_proof;
pub mod plan;
mod switch;
pub mod witness;

#[cfg(test)]
mod tests;

pub use archive::Archive;
pub use branch::Branch;
pub use check::{Checked, Invalid};
pub use checkpoint::{CertifiedCheckpoint, Checkpoint, CheckpointId};
pub use config::{Config, Shares, Tuning};
pub use consensus::OrderState;
pub use eras::ResumptionError;
pub use halt::Halt;
pub use member::{Member, Recovery, RecoveryError, SubmitError};
pub use message::{Message, WIRE_VERSION};
pub use ordering::{Ledger, Window, window_start};
pub use outflow::{AwaitedOutflow, Outflow};
pub use record::Record;
pub use step::{Action, Event, Now, Step, Ticket, Write};
pub use submissions::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, TRANSACTION_OVERHEAD_BYTES};
#[cfg(any(test, feature = "rule-switches"))]
pub use switch::Rule;
pub use task::{Outcome, Scan, Task};
pub use view::{
    Activity, FreezeStep, FreezeView, LateEvidence, Lateness, PeerView, TransactionState, VertexView, View,
};
