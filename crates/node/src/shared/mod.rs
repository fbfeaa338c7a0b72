//! The state that a node's threads publish, and that its API and health checks read.

mod contacts;
mod disk;
mod metrics;
mod problem;
mod state;
mod uplink;
mod visible_log;

pub(crate) use contacts::Contacts;
pub(crate) use disk::{DiskHealth, check_writable};
pub(crate) use metrics::Metrics;
pub(crate) use problem::{CHECK_EVERY, Code, Problem};
pub(crate) use state::SharedState;
pub(crate) use uplink::SharedUplink;
pub(crate) use visible_log::{Finality, VisibleLog};
