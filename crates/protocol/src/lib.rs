//! One member as a state machine, with no I/O, clock or threads. `docs/protocol.md` maps it to the paper.
//!
//! Internal to Rorqual, with no stable API. The encodings of [`Message`] and [`Record`]'s parts are stable.
//!
//! A driver feeds a [`Member`] all the input that is ready, polls it once, does what the [`Step`] says, and polls
//! again at the deadline if nothing comes before.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod branch;
pub mod broadcast;
mod check;
mod checkpoint;
mod config;
mod dag;
mod evidence;
mod ledger;
mod member;
mod mempool;
pub mod message;
pub mod opening_proof;
pub mod order;
mod outflow;
pub mod record;
mod scan;
mod step;
mod task;
mod view;
mod window;

pub use branch::Branch;
pub use check::{Checked, Invalid};
pub use checkpoint::{CertifiedCheckpoint, Checkpoint, CheckpointId};
pub use config::{Config, Rule, Shares, Tuning};
pub use ledger::Ledger;
pub use member::{Member, Recovery, RecoveryError, ResumptionError, SubmitError};
pub use mempool::{Batch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, TRANSACTION_OVERHEAD_BYTES};
pub use message::{Message, WIRE_VERSION};
pub use order::OrderState;
pub use outflow::{AwaitedOutflow, Outflow};
pub use record::Record;
pub use scan::Scan;
pub use step::{Action, Event, Halt, Now, Step, Ticket, Write};
pub use task::{Archive, Outcome, Task};
pub use view::{Activity, LateEvidence, Lateness, PeerView, TransactionState, VertexView, View};
pub use window::{Window, window_start};
