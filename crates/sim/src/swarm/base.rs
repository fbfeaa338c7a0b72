//! Draws the base of a scenario: the committee, the parameters, the faulty members and the faults that heal.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rorqual_protocol::{Shares, Tuning};
use rorqual_types::{MemberId, MemberSet};

use crate::random::{Random, pick};
use crate::scenario::{Behaviour, Degradation, Delays, Fault, Scenario};

/// Any design can draw the first this many of [`Behaviour::NAMES`].
pub(super) const COMMON_BEHAVIOURS: usize = 14;

/// Returns the base of a seed's scenario, which has the default design.
pub(crate) fn default_design(seed: u64) -> Scenario {
    let random = &mut Random::seed_from_u64(!seed);
    let size = pick(random, &[1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 6, 7]);
    let most_weight = pick(random, &[1, 1, 1, 1, 3]);
    let delta_us = pick(random, &[20_000, 50_000, 200_000]);
    let most_us = delta_us * pick(random, &[3, 5, 8]) / 10;
    let delays = match random.random_range(0..4) {
        0 => Delays::fixed(most_us),
        1 => Delays::Matrix(
            (0..size).map(|_| (0..size).map(|_| random.random_range(most_us / 5..=most_us)).collect()).collect(),
        ),
        _ => Delays::Between { least_us: most_us / pick(random, &[2, 10]), most_us },
    };
    let duration_us = delta_us * random.random_range(20..70);
    let mut scenario = Scenario {
        seed,
        weights: (0..size).map(|_| random.random_range(1..=most_weight)).collect(),
        duration_us,
        load_tps: (pick(random, &[1, 2, 6]) * 1_000_000 / delta_us).max(1),
        transaction_bytes: pick(random, &[8, 300, 300]),
        delays,
        delta_us,
        tuning: Tuning {
            rho_rounds: pick(random, &[2, 20, 100]),
            shares: pick(random, &[Shares::Adaptive, Shares::Adaptive, Shares::Adaptive, Shares::Eager]),
            mempool_bytes: pick(random, &[8 << 10, 64 << 20, 64 << 20]),
            linger_us: pick(random, &[0, 2 * delta_us]),
            ..Tuning::default()
        },
        collection_depth_rounds: pick(random, &[2, 3, 8, 8, 32, 256]),
        checkpoint_interval_rounds: pick(random, &[1, 1, 4, 16, 64]),
        duplicate_window: pick(random, &[8, 64, 1 << 20]),
        kept_commits: pick(random, &[None, None, None, Some(3)]),
        write_us: pick(random, &[0, delta_us / 100, delta_us / 20]),
        enclave_us: pick(random, &[0, delta_us / 20]),
        clock_skews_ms: (0..size).map(|_| pick(random, &[0, 0, 30, -2000, 3_600_000])).collect(),
        loads_faulty: random.random(),
        repeats_one_in: pick(random, &[None, Some(4)]),
        has_cheap_signatures: true,
        ..Scenario::new(size)
    };
    draw_faulty(random, &mut scenario);
    draw_faults(random, &mut scenario);
    scenario
}

/// Returns the members of the first era.
pub(super) fn members(scenario: &Scenario) -> Vec<MemberId> {
    (0..scenario.weights.len() as u16).map(MemberId).collect()
}

/// Draws faulty members, up to f by weight. Without a behaviour, they are honest members that will lose data.
fn draw_faulty(random: &mut Random, scenario: &mut Scenario) {
    let mut room = (scenario.weights.iter().sum::<u16>() - 1) / 3;
    let mut members = members(scenario);
    members.shuffle(random);
    for member in members {
        if let Some(left) = room.checked_sub(scenario.weights[member.index()]).filter(|_| random.random_ratio(7, 8)) {
            room = left;
            scenario.faulty.insert(member);
        }
    }
    if !scenario.faulty.is_empty() && random.random_ratio(3, 4) {
        let (_, behaviour) = pick(random, &Behaviour::NAMES[..COMMON_BEHAVIOURS]);
        scenario.behaviour = Some(behaviour);
        scenario.tolerates_broken_enclaves = behaviour == Behaviour::StolenKey;
    }
}

/// Draws faults, all of which are healed within three quarters of the load's duration.
fn draw_faults(random: &mut Random, scenario: &mut Scenario) {
    let delta_us = scenario.delta_us;
    let healed_us = scenario.duration_us * 3 / 4;
    let everyone: MemberSet = members(scenario).into_iter().collect();
    // An adversary that signs with its enclave's key would break that enclave if its member began again.
    let honest = if scenario.behaviour.is_some() { everyone - scenario.faulty } else { everyone };
    let mut faults = Vec::new();
    for _ in 0..pick(random, &[0, 1, 2, 4, 8]) {
        let from_us = random.random_range(0..healed_us);
        let longest_us = pick(random, &[2, 10, 50]) * delta_us;
        let until_us = (from_us + random.random_range(0..longest_us)).min(healed_us);
        let odds = pick(random, &[0.3, 0.5, 1.0]);
        let some = everyone.filter(|_| random.random_bool(odds));
        let noticed = random.random();
        match random.random_range(0..6) {
            0 => faults.extend((some & honest).iter().map(|member| (from_us, Fault::ReplaceEnclave(member)))),
            kind @ (1 | 2) => {
                for member in (some & honest).iter() {
                    let from_us = (from_us + random.random_range(0..delta_us)).min(until_us);
                    faults.push((from_us, Fault::Crash { member, noticed }));
                    faults.extend((kind == 2).then_some((from_us, Fault::ReplaceEnclave(member))));
                    faults.push((until_us, Fault::Start(member)));
                }
            }
            kind @ (3 | 4) => {
                faults.push((from_us, Fault::Cut { from: some, to: everyone - some, noticed }));
                faults
                    .extend((kind == 4).then_some((from_us, Fault::Cut { from: everyone - some, to: some, noticed })));
                faults.push((until_us, Fault::Heal));
            }
            _ => {
                let loss = pick(random, &[0.0, 0.05, 0.4]);
                let most_extra_us = pick(random, &[0, 1, 5]) * delta_us;
                faults.push((from_us, Fault::Degrade(Degradation { loss, most_extra_us, reorders: random.random() })));
                faults.push((until_us, Fault::Heal));
            }
        }
    }
    for member in scenario.faulty.iter().filter(|_| scenario.behaviour.is_none()) {
        let lost_us = random.random_range(1..healed_us);
        faults.push((random.random_range(0..lost_us), Fault::BackUpDisk(member)));
        faults.push((lost_us, Fault::Crash { member, noticed: random.random() }));
        faults.push((lost_us, pick(random, &[Fault::LoseDisk(member), Fault::RestoreDisk(member)])));
        faults.extend(random.random::<bool>().then_some((lost_us, Fault::ReplaceEnclave(member))));
        faults.push((random.random_range(lost_us..=healed_us), Fault::Start(member)));
    }
    faults.sort_by_key(|(time_us, _)| *time_us);
    scenario.faults = faults;
}
