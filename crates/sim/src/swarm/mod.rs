//! Draws a whole scenario from a seed: the committee, the design, the parameters, the adversary, the faults and the
//! changes of members.

mod base;
mod changes;
mod design;
mod links;
mod rare;

use std::panic;

use rand::SeedableRng;

use crate::measurement::Report;
use crate::random::Random;
use crate::scenario::Scenario;
use crate::world;
pub(crate) use base::default_design;
pub use design::Pinned;

/// Runs a scenario, and returns its report or the properties that broke. A panic is a failure like any other.
pub fn run(scenario: Scenario) -> Result<Report, Vec<String>> {
    match panic::catch_unwind(|| world::run(scenario, |_| ())) {
        Ok(report) if report.safe => Ok(report),
        Ok(report) => Err(report.violations),
        Err(_) => Err(vec!["it panicked".into()]),
    }
}

/// Returns the scenario of a seed. Each module has its own generator, so a new draw in one shifts no other's numbers.
pub fn scenario(seed: u64, pinned: Pinned) -> Scenario {
    let mut scenario = default_design(seed);
    let rare_random = &mut Random::seed_from_u64(seed ^ u64::MAX >> 4);
    rare::draw_adversary(rare_random, &mut scenario);
    design::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 1), &mut scenario, pinned);
    rare::draw_large_weights(rare_random, &mut scenario);
    changes::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 2), &mut scenario);
    links::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 3), &mut scenario);
    rare::draw(rare_random, &mut scenario);
    scenario
}
