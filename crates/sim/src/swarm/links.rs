//! Draws what decides how fast a member can send: the rates of the uplinks, and the load on them.

use rand::Rng;

use super::base::members;
use crate::random::{Random, pick};
use crate::scenario::{Behaviour, Scenario};

/// Rates are in bytes a Δ, from ample to so low that the load fills them.
pub(super) fn draw(random: &mut Random, scenario: &mut Scenario) {
    scenario.enclaves_end_with_hosts = random.random_ratio(1, 3);
    if scenario.behaviour == Some(Behaviour::JustInTime) && random.random() {
        scenario.behaviour = Some(Behaviour::Slow);
    }
    if random.random_ratio(1, 3) {
        let bytes_per_delta = |random: &mut Random| pick(random, &[30_000, 100_000, 1_000_000, 100_000_000]);
        let rates = (0..scenario.machines()).map(|_| bytes_per_delta(random) * 8_000_000 / scenario.delta_us);
        scenario.uplinks_bits_per_s = rates.collect();
        scenario.transaction_bytes = pick(random, &[scenario.transaction_bytes, 3000, 20_000]);
        let busiest = pick(random, &members(scenario));
        scenario.loaded.extend((random.random_ratio(1, 3) && !scenario.faulty.contains(busiest)).then_some(busiest));
    }
}
