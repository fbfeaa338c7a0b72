//! The simulator runs the members' real protocol and enclave logic in virtual time. A seed decides everything.
//!
//! It is internal to Rorqual, with no stable API.
//!
//! The modules are layers, and each imports only from those before it:
//!
//! 1. `random` is the one source of chance, and `scenario` describes a run as plain data.
//! 2. `machine` has the stand-ins for a disk, an enclave and cryptography.
//! 3. `behaviours` has the adversaries that steer faulty members.
//! 4. `measurement` collects a run's figures, and `checks` has the properties that it must keep.
//! 5. `world` joins all of these in an event loop, and runs a scenario.
//! 6. `swarm` draws a scenario from a seed, and `experiments` has runs with a purpose of their own.
//!
//! The order of random draws, and of the events of one instant, decides what a seed does. Tests name seeds that once
//! found a bug, so keep that order. The `traces` example shows whether a change has kept it.

#![forbid(unsafe_code)]

mod behaviours;
mod checks;
mod experiments;
mod machine;
mod measurement;
mod random;
mod scenario;
pub mod swarm;
#[cfg(test)]
mod tests;
mod world;

pub use experiments::{comparison, front_running, samples};
pub use measurement::{Count, Coverage, Report};
pub use scenario::{Behaviour, Delays, Design, Scenario};
pub use world::run;
