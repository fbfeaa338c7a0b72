//! Runs the protocol's state machine for one era.
//!
//! ```text
//! peers, enclave, API --> Inputs --> Driver --> Backlog --> writer --> Store
//!                           ^          |                      |
//!                           |          +----> Effects <-------+  (actions that waited for the disk)
//!                           |                  |  |
//!                         worker <-- TaskQueue-+  +--> uplink, Outbox, waiting clients, visible log
//! ```

mod backlog;
mod effects;
mod inputs;
mod latency;
mod outbox;
mod protocol_task;
mod task_queue;
mod waiters;
pub(crate) mod worker;
pub(crate) mod writer;

pub(crate) use backlog::Backlog;
pub(crate) use effects::Effects;
pub(crate) use inputs::{Inbox, Input, Inputs, Submission};
pub(crate) use outbox::Outbox;
pub(crate) use protocol_task::Driver;
pub(crate) use waiters::{OrderWait, Ordered, Place};
