//! Each module here sets up runs for a purpose of its own, and looks inside them.

pub mod comparison;
pub mod front_running;
pub mod samples;
