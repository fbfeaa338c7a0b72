//! Collects a run's figures, and counts which checks and branches it has reached.

mod coverage;
mod metrics;
mod propagation;
mod report;

pub(crate) use coverage::Check;
pub use coverage::{Count, Coverage};
pub(crate) use metrics::Metrics;
pub use report::Report;
