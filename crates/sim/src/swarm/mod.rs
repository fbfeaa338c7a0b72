//! Draws a whole scenario from a seed: the committee, the design, the parameters, the adversary, the faults and the
//! changes of members.

mod base;
mod breaking;
mod changes;
mod design;
mod links;
mod rare;

use std::panic;

use rand::SeedableRng;
use rorqual_types::{Broadcast, Order};

use crate::measurement::Report;
use crate::random::Random;
use crate::scenario::{Behaviour, Scenario};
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
pub fn scenario(seed: u64, mut pinned: Pinned) -> Scenario {
    let mut scenario = default_design(seed);
    let rare_random = &mut Random::seed_from_u64(seed ^ u64::MAX >> 4);
    if pinned.breaks_enclaves {
        scenario = with_broken_enclaves(seed);
        pinned = Pinned { broadcast: Some(Broadcast::Rorqual), order: Some(Order::Pipelined), ..pinned };
    } else {
        rare::draw_adversary(rare_random, &mut scenario);
    }
    design::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 1), &mut scenario, pinned);
    rare::draw_large_weights(rare_random, &mut scenario, pinned);
    let breaking_random = &mut Random::seed_from_u64(seed ^ u64::MAX >> 5);
    breaking::draw_rules(breaking_random, &mut scenario, pinned);
    changes::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 2), &mut scenario);
    links::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 3), &mut scenario);
    rare::draw(rare_random, &mut scenario);
    if scenario.recovers() {
        breaking::draw(breaking_random, &mut scenario);
    }
    scenario
}

/// Returns the first base of this seed's own series that has an adversary, and has that break its enclaves.
fn with_broken_enclaves(seed: u64) -> Scenario {
    let mut series = (1..).map(|nth: u64| default_design(seed ^ nth.rotate_right(16)));
    let base = series.find(|base| base.behaviour.is_some()).expect("the series has no end");
    Scenario { seed, behaviour: Some(Behaviour::StolenKey), tolerates_broken_enclaves: true, ..base }
}
