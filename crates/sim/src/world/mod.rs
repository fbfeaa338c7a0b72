//! The world drives each member as the real node does, and shows the checks all that the member does.
//!
//! `parts` has the types that hold its state, and `state` joins them in [`World`]. Each other file adds the methods for
//! one job. A file calls only those of files in an earlier step:
//!
//! 1. `uplinks` moves frames, `faults` crashes and starts machines, `clients` submits the load, and `observer` shows
//!    members to the checks and the metrics. `interruptions` schedules faults in a recovery.
//! 2. `traffic` moves messages, and `recovery` follows members that have lost their disks.
//! 3. `driver` polls a member and performs its actions.
//! 4. `succession` takes machines into the next era.
//! 5. `operators` submits changes of members, and `setup` makes a world.
//! 6. `event_loop` moves time on.
//! 7. `resumption` and `end_checks` need time to pass.
//! 8. `run` takes a scenario from start to end.
//!
//! A `MemberId` here names a machine, unless a comment says otherwise. A member's number in its committee is the same
//! only in the first era.

mod clients;
mod driver;
mod end_checks;
mod event_loop;
mod faults;
mod interruptions;
mod observer;
mod operators;
pub(crate) mod parts;
mod recovery;
mod resumption;
mod run;
mod setup;
mod state;
mod succession;
mod traffic;
mod uplinks;

pub use run::run;
pub(crate) use state::World;
