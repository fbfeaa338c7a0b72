//! One member as a state machine, with no I/O, clock or threads.
//!
//! Internal to Rorqual, with no stable API. The encodings of [`Message`] and [`Record`]'s parts are stable.

#![forbid(unsafe_code)]

mod check;
mod config;
pub mod message;
mod pending;
pub mod record;
mod step;
mod task;
mod view;

pub use check::{Checked, Invalid};
pub use config::{Config, Rule, Shares, Tuning};
pub use message::{Message, WIRE_VERSION};
pub use pending::*;
pub use record::Record;
pub use step::{Action, Event, Halt, Now, Step, Ticket, Write};
pub use task::{Archive, Outcome, Task};
pub use view::{Activity, LateEvidence, Lateness, PeerView, TransactionState, View};
