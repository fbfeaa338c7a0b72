//! A member: it puts the lower layers together, and runs them from its start to its stop.

mod eras;
mod lifecycle;
mod options;

pub use lifecycle::run;
pub use options::RunOptions;
