//! Draws the rarer parts of a swarm's scenario: the later adversaries, faults that last, and extremes of size.

use rand::Rng;
use rand::seq::SliceRandom;
use rorqual_types::{Broadcast, MemberId, MemberSet, Rules};

use super::design::Pinned;
use crate::checks::SETTLING_DELTAS;
use crate::random::{Random, pick};
use crate::scenario::{AfterRecovery, Behaviour, Fault, Scenario};

/// Once the network has settled after its faults, it is watched under load for this many Δ.
const WATCHED_DELTAS: u64 = 50;
/// A real member gives up on a silent enclave after 10 s, which is this many of the default Δ.
const HUNG_DELTAS: u64 = 50;

fn weight(scenario: &Scenario, members: MemberSet) -> u16 {
    members.iter().map(|member| scenario.weights[member.index()]).sum()
}

fn first_members(scenario: &Scenario) -> MemberSet {
    (0..scenario.weights.len() as u16).map(MemberId).collect()
}

fn max_faulty(scenario: &Scenario) -> u16 {
    (weight(scenario, first_members(scenario)) - 1) / 3
}

/// Returns random members from `among`, as many as fit in `most_weight`.
fn fitting(random: &mut Random, scenario: &Scenario, among: MemberSet, most_weight: u16) -> MemberSet {
    let mut members: Vec<_> = among.iter().collect();
    members.shuffle(random);
    let grow = |set: MemberSet, it| if weight(scenario, set.with(it)) <= most_weight { set.with(it) } else { set };
    members.into_iter().fold(MemberSet::EMPTY, grow)
}

/// Sometimes replaces the behaviour. It runs before the design and the changes are drawn, which must suit the
/// behaviour.
pub(super) fn draw_adversary(random: &mut Random, scenario: &mut Scenario) {
    use Behaviour::{Chaos, Decoy, FalseDealing, JunkHandovers, ShortAnswers};
    if scenario.behaviour.is_none() {
        scenario.losing_disks = scenario.faulty;
    } else if random.random_ratio(1, 12) {
        // Having no adversary leaves all of f to the faults that last.
        scenario.behaviour = None;
        scenario.faulty = MemberSet::EMPTY;
        scenario.tolerates_broken_enclaves = false;
    } else if random.random_ratio(2, 5) {
        scenario.behaviour = Some(pick(
            random,
            &[Chaos, Chaos, Chaos, Chaos, Decoy, FalseDealing, FalseDealing, JunkHandovers, ShortAnswers],
        ));
        scenario.tolerates_broken_enclaves = false;
    }
}

/// Sometimes scales four equal weights, which keeps the faulty within f. It runs before the changes are drawn, and
/// leaves out AVID, which would take minutes.
pub(super) fn draw_large_weights(random: &mut Random, scenario: &mut Scenario, pinned: Pinned) {
    if scenario.weights == [1; 4] && scenario.design.broadcast != Broadcast::Avid && random.random_ratio(1, 40) {
        scenario.weights.fill(pick(random, &[25, 100, 250]));
        // Weight matters most where it decides for how long an absent member leads.
        if scenario.behaviour.is_some() && random.random() && !pinned.breaks_enclaves {
            scenario.behaviour = Some(Behaviour::Crash);
            scenario.tolerates_broken_enclaves = false;
        }
    }
}

/// Draws the remaining rare parts. It runs last, since they depend on all other draws.
pub(super) fn draw(random: &mut Random, scenario: &mut Scenario) {
    let is_heavy = max_faulty(scenario) > 10;
    let may_deal_falsely = scenario.behaviour == Some(Behaviour::FalseDealing);
    if !is_heavy && !may_deal_falsely && random.random_ratio(1, 6) && !scenario.tolerates_broken_enclaves {
        scenario.rules = Rules::V1;
    }
    scenario.deals_false_coins = random.random_ratio(1, 3);
    if scenario.seals_one_in.is_some() && random.random_ratio(1, 4) {
        scenario.kept_commits = Some(pick(random, &[3, 3, 12]));
        scenario.archives = first_members(scenario).filter(|member| !scenario.has_enclave(member));
    }
    if scenario.design.broadcast != Broadcast::Avid && random.random_ratio(1, 40) {
        let is_fast = scenario.uplinks_bits_per_s.iter().all(|rate| rate * scenario.delta_us >= 8_000_000 * 1_000_000);
        scenario.large_one_in = is_fast.then_some(scenario.load_tps * scenario.duration_us / 5_000_000 + 2);
    }
    if !scenario.tolerates_broken_enclaves || scenario.recovers() {
        draw_lost_disk_beside_adversary(random, scenario);
    }
    if scenario.changes.is_empty() && !scenario.tolerates_broken_enclaves {
        draw_lasting_faults(random, scenario);
    }
    scenario.faults.sort_by_key(|(time_us, _)| *time_us);

    let is_checked = scenario.becomes_timely() && scenario.changes.is_empty();
    if is_checked && (is_heavy || random.random_ratio(1, 4)) {
        scenario.light_load_until_us = scenario.healed_us() + (SETTLING_DELTAS + WATCHED_DELTAS) * scenario.delta_us;
    }
    scenario.ends_idle = true;
}

fn draw_lost_disk_beside_adversary(random: &mut Random, scenario: &mut Scenario) {
    let Some(member) = scenario.faulty.iter().nth(1).filter(|_| scenario.behaviour.is_some() && random.random()) else {
        return;
    };
    scenario.losing_disks.insert(member);
    let healed_us = scenario.duration_us * 3 / 4;
    let lost_us = random.random_range(1..healed_us);
    scenario.faults.push((lost_us, Fault::Crash { member, noticed: random.random() }));
    scenario.faults.push((lost_us, Fault::LoseDisk(member)));
    scenario.faults.extend(random.random::<bool>().then_some((lost_us, Fault::ReplaceEnclave(member))));
    scenario.faults.push((random.random_range(lost_us..=healed_us), Fault::Start(member)));
}

/// Only a lost disk is sure to be noticed, and so to end in a recovery.
fn has_only_lost_disks(scenario: &Scenario) -> bool {
    !scenario.losing_disks.is_empty()
        && !scenario.faults.iter().any(|(_, fault)| matches!(fault, Fault::RestoreDisk(_)))
}

/// Spends what the faulty members leave of f on faults that never heal.
fn draw_lasting_faults(random: &mut Random, scenario: &mut Scenario) {
    let correct = first_members(scenario) - scenario.faulty;
    let spare = max_faulty(scenario) - weight(scenario, scenario.faulty);
    if has_only_lost_disks(scenario) {
        return draw_after_recovery(random, scenario, correct, spare);
    }
    let keeps_modes = !scenario.faults.iter().any(|(_, fault)| matches!(fault, Fault::SwitchMode(_)));
    let with_enclave = correct.filter(|member| scenario.has_enclave(member) && keeps_modes);
    scenario.losing_enclaves = fitting(random, scenario, with_enclave, spare);
    for member in scenario.losing_enclaves.iter() {
        let lost_us = random.random_range(0..scenario.duration_us * 3 / 4);
        let noticed_us = lost_us + if random.random() { 0 } else { HUNG_DELTAS * scenario.delta_us };
        scenario.faults.push((lost_us, Fault::LoseEnclave { member, noticed: false }));
        scenario.faults.push((noticed_us, Fault::LoseEnclave { member, noticed: true }));
    }
}

fn draw_after_recovery(random: &mut Random, scenario: &mut Scenario, correct: MemberSet, spare: u16) {
    // Beside members without an enclave, a recovery counts only once the floor has moved, which it may never do.
    let has_enclaves = first_members(scenario).iter().all(|member| scenario.has_enclave(member))
        && !scenario.faults.iter().any(|(_, fault)| matches!(fault, Fault::SwitchMode(_)));
    let starting = if has_enclaves { fitting(random, scenario, correct, spare) } else { MemberSet::EMPTY };
    let room = spare + weight(scenario, scenario.losing_disks);
    let crashing = fitting(random, scenario, correct - starting, room);
    let planned = crashing | starting;
    let is_kept = |fault: &Fault| match fault {
        Fault::Start(member) | Fault::Crash { member, .. } => !planned.contains(*member),
        _ => true,
    };
    scenario.faults.retain(|(_, fault)| is_kept(fault));
    let first_us =
        scenario.faults.iter().find(|(_, it)| matches!(it, Fault::LoseDisk(_))).map_or(0, |(time_us, _)| *time_us);
    scenario.faults.extend(starting.iter().map(|member| (first_us, Fault::Crash { member, noticed: true })));
    scenario.loaded.retain(|member| !planned.contains(*member));
    scenario.after_recovery = AfterRecovery { crashing, starting };
}
