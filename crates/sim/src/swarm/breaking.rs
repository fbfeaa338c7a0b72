//! Draws when and how enclaves are broken, and what else goes wrong while the members recover.

use rand::Rng;
use rorqual_protocol::FreezeStep;
use rorqual_types::{MemberId, MemberSet, Rules};

use super::design::Pinned;
use crate::checks::SETTLING_DELTAS;
use crate::random::{Random, pick};
use crate::scenario::{Behaviour, Breaking, Fault, Interruption, Outage, Scenario};

const MOST_SEALING_WEIGHT: u16 = 100;

/// Sometimes gives broken enclaves older rules, under which the chain halts. It runs before the changes are drawn.
pub(super) fn draw_rules(random: &mut Random, scenario: &mut Scenario, pinned: Pinned) {
    if scenario.tolerates_broken_enclaves && !pinned.breaks_enclaves {
        scenario.rules = pick(random, &[Rules::V1, Rules::V2, Rules::V3, Rules::V3]);
    }
}

/// It runs last, and only in a scenario whose members recover by themselves.
pub(super) fn draw(random: &mut Random, scenario: &mut Scenario) {
    let delta_us = scenario.delta_us;
    let machines: MemberSet = (0..scenario.machines() as u16).map(MemberId).collect();
    let correct = machines - scenario.faulty;
    scenario.behaviour = Some(pick(random, &Behaviour::BREAKING));
    let mut breaking = Breaking {
        after_us: random.random_range(0..scenario.duration_us * 3 / 4),
        honest_rounds: pick(random, &[0, 0, 0, 2, 8]),
        awaits_term: false,
        deceived: some_but_not_all(random, correct),
        has_false_edges: random.random_ratio(1, 4),
        has_false_shares: random.random_ratio(1, 4),
        crashes_one_in: pick(random, &[None, None, None, None, Some(1), Some(4)]),
        take_turns: random.random(),
        are_mixed: random.random(),
        keeps_enclave: random.random_ratio(1, 8),
        is_pardoned: random.random(),
        interruptions: (0..pick(random, &[0, 0, 1, 1, 2, 4]))
            .map(|_| interruption(random, correct, delta_us))
            .collect(),
    };
    match (random.random_range(0..8), scenario.changes.first()) {
        (0..4, Some(change)) => breaking.after_us = change.at_us + random.random_range(0..4 * delta_us),
        (4, _) => breaking.after_us = 0,
        (5, _) => {
            breaking.awaits_term = true;
            let with_enclave = correct.filter(|member| scenario.has_enclave(member));
            let restarted = with_enclave
                .iter()
                .next()
                .unwrap_or_else(|| scenario.faulty.iter().next().expect("a member is faulty"));
            scenario.faults.push((std::mem::take(&mut breaking.after_us), Fault::ReplaceEnclave(restarted)));
        }
        _ => {}
    }
    // Each side then sees only its own rivals, for so long that one can leave the other behind.
    if random.random_ratio(1, 3) {
        let from = breaking.deceived;
        let to = correct - from;
        let noticed = random.random();
        let from_us = breaking.after_us + random.random_range(0..2 * delta_us);
        scenario.faults.push((from_us, Fault::Cut { from, to, noticed }));
        scenario.faults.push((from_us, Fault::Cut { from: to, to: from, noticed }));
        scenario.faults.push((from_us + pick(random, &[2, 10, 40]) * delta_us, Fault::Heal));
    }
    if random.random_ratio(1, 8) {
        scenario.tuning.witness_bytes = pick(random, &[8 << 10, 64 << 10]) * scenario.weights.len();
    }
    // A member that nobody hears from the start of the freeze may order more than the rest ever learn of.
    if random.random_ratio(1, 6) {
        let members = MemberSet::only(pick(random, &correct.iter().collect::<Vec<_>>()));
        let lasts_us = 40 * delta_us;
        breaking.interruptions.push(Interruption {
            step: FreezeStep::Level,
            after_us: 0,
            members,
            outage: Outage::Mute,
            lasts_us,
        });
    }
    // To restore a key takes time by the square of the weight, and each era does it anew.
    if scenario.weights.iter().sum::<u16>() > MOST_SEALING_WEIGHT {
        scenario.seals_one_in = None;
    }
    scenario.faults.sort_by_key(|(time_us, _)| *time_us);
    if scenario.light_load_until_us > 0 {
        scenario.light_load_until_us = scenario.healed_us() + 2 * SETTLING_DELTAS * delta_us;
    }
    scenario.breaking = breaking;
}

fn some_but_not_all(random: &mut Random, members: MemberSet) -> MemberSet {
    let odds = pick(random, &[0.2, 0.5]);
    let mut draws = std::iter::repeat_with(|| members.filter(|_| random.random_bool(odds))).take(100);
    draws.find(|some| !some.is_empty() && *some != members).unwrap_or(members)
}

fn interruption(random: &mut Random, correct: MemberSet, delta_us: u64) -> Interruption {
    use FreezeStep::{Agree, End, Level, Resume};
    let odds = pick(random, &[0.3, 0.5, 1.0]);
    let latest_us = pick(random, &[0, 1, 4]) * delta_us;
    let longest_us = pick(random, &[1, 10, 40]) * delta_us;
    Interruption {
        step: pick(random, &[Level, End, Agree, Agree, Resume]),
        after_us: random.random_range(0..=latest_us),
        members: correct.filter(|_| random.random_bool(odds)),
        outage: pick(random, &[Outage::Crash, Outage::Crash, Outage::Crash, Outage::Cut, Outage::Mute]),
        lasts_us: random.random_range(0..longest_us),
    }
}
