//! Runs the members' real protocol and enclave logic in virtual time. A seed decides everything.
//!
//! Internal to Rorqual, with no stable API.

#![forbid(unsafe_code)]

mod behaviours;
mod changes;
mod cheap_scheme;
mod checks;
pub mod comparison;
mod coverage;
mod disk;
mod faults;
pub mod front_running;
mod hardships;
mod host;
mod load;
mod metrics;
mod network;
mod queue;
pub mod samples;
mod scenario;
mod scheduler;
mod spread;
pub mod swarm;
#[cfg(test)]
mod tests;
mod world;

pub use behaviours::Behaviour;
pub use coverage::{Count, Coverage};
pub use metrics::Report;
pub use scenario::{Delays, Design, Scenario};

type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// `progress` gets the virtual time in microseconds, now and then.
pub fn run(scenario: Scenario, progress: impl FnMut(u64)) -> Report {
    world::World::new(scenario).run(progress)
}
