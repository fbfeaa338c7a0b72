//! Draws a whole scenario from a seed: the committee, the design, the parameters, the adversary, the faults and the
//! changes of members.

use std::panic;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rorqual_protocol::{Shares, Tuning};
use rorqual_types::{Broadcast, MemberId, MemberSet, Order};

use crate::faults::Fault;
use crate::network::Weather;
use crate::{Behaviour, Delays, Design, Random, Report, Scenario};

/// Those that any design can draw. The next are for members without an enclave, or beside them.
const COMMON_BEHAVIOURS: usize = 14;
const BEHAVIOURS_WITHOUT_ENCLAVE: usize = 4;

/// What a seed does not draw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pinned {
    pub broadcast: Option<Broadcast>,
    pub order: Option<Order>,
}

/// A panic is a failure like any other.
pub fn run(scenario: Scenario) -> Result<Report, Vec<String>> {
    match panic::catch_unwind(|| crate::run(scenario, |_| ())) {
        Ok(report) if report.safe => Ok(report),
        Ok(report) => Err(report.violations),
        Err(_) => Err(vec!["it panicked".into()]),
    }
}

pub(crate) fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    *choices.choose(random).expect("there are choices")
}

pub fn scenario(seed: u64, pinned: Pinned) -> Scenario {
    let mut scenario = default_design(seed);
    let hardships = &mut Random::seed_from_u64(seed ^ u64::MAX >> 4);
    crate::hardships::draw_adversary(hardships, &mut scenario);
    draw_design(&mut Random::seed_from_u64(seed ^ u64::MAX >> 1), &mut scenario, pinned);
    crate::hardships::draw_large_weights(hardships, &mut scenario);
    crate::changes::draw(&mut Random::seed_from_u64(seed ^ u64::MAX >> 2), &mut scenario);
    draw_links(&mut Random::seed_from_u64(seed ^ u64::MAX >> 3), &mut scenario);
    crate::hardships::draw(hardships, &mut scenario);
    scenario
}

/// Rates are in bytes a Δ, from ample to so low that the load fills them.
fn draw_links(random: &mut Random, scenario: &mut Scenario) {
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

fn draw_design(random: &mut Random, scenario: &mut Scenario, pinned: Pinned) {
    use Broadcast::{Avid, Bracha, Pull, Rorqual};
    let deals_falsely = scenario.behaviour == Some(Behaviour::FalseDealing);
    let drawn = pick(random, &[Rorqual, Rorqual, Rorqual, Pull, Bracha, Avid]);
    let broadcast = pinned.broadcast.unwrap_or(if deals_falsely { Rorqual } else { drawn });
    let order = pinned.order.unwrap_or(pick(random, &Order::ALL));
    let odds = if broadcast.uses_enclaves() { pick(random, &[0.0, 0.0, 0.3, 0.3, 0.6, 1.0]) } else { 1.0 };
    let mut without_tee = members(scenario).into_iter().filter(|_| random.random_bool(odds)).collect();

    if let Some(behaviour) = &mut scenario.behaviour {
        if odds > 0.0 && random.random_ratio(1, 4) {
            *behaviour = pick(random, &Behaviour::NAMES[COMMON_BEHAVIOURS..][..BEHAVIOURS_WITHOUT_ENCLAVE]).1;
        }
        if behaviour.needs_enclave() && !broadcast.uses_enclaves() {
            *behaviour = Behaviour::Equivocate;
        } else if behaviour.needs_enclave() {
            without_tee = without_tee - scenario.faulty;
        }
        scenario.tolerates_broken_enclaves = *behaviour == Behaviour::StolenKey;
    }
    scenario.design = Design { broadcast, order, without_tee };

    let may_switch = broadcast.uses_enclaves() && odds > 0.0;
    for (time_us, fault) in std::mem::take(&mut scenario.faults) {
        if let (Fault::Start(member), true) = (fault, may_switch && random.random_ratio(1, 4)) {
            scenario.faults.push((time_us, Fault::SwitchMode(member)));
        }
        scenario.faults.push((time_us, fault));
    }

    // Opening needs f+1 correct members that keep their enclaves.
    let keeps_modes = !scenario.faults.iter().any(|(_, fault)| matches!(fault, Fault::SwitchMode(_)));
    if keeps_modes && broadcast.uses_enclaves() && (random.random_ratio(1, 2) || deals_falsely) {
        scenario.seals_one_in = Some(pick(random, &[2, 7]));
        scenario.kept_commits = None;
    }
}

/// All that a seed draws but for the design.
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

fn members(scenario: &Scenario) -> Vec<MemberId> {
    (0..scenario.weights.len() as u16).map(MemberId).collect()
}

/// Up to f by weight. Without a behaviour, they are honest members that will lose data.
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

fn draw_faults(random: &mut Random, scenario: &mut Scenario) {
    let (delta_us, healed_us) = (scenario.delta_us, scenario.duration_us * 3 / 4);
    let everyone: MemberSet = members(scenario).into_iter().collect();
    // An adversary that signs with its enclave's key would break that enclave if its member began again.
    let honest = if scenario.behaviour.is_some() { everyone - scenario.faulty } else { everyone };
    let mut faults = Vec::new();
    for _ in 0..pick(random, &[0, 1, 2, 4, 8]) {
        let from_us = random.random_range(0..healed_us);
        let longest_us = pick(random, &[2, 10, 50]) * delta_us;
        let until_us = (from_us + random.random_range(0..longest_us)).min(healed_us);
        let odds = pick(random, &[0.3, 0.5, 1.0]);
        let (some, noticed) = (everyone.filter(|_| random.random_bool(odds)), random.random());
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
                let (loss, most_extra_us) = (pick(random, &[0.0, 0.05, 0.4]), pick(random, &[0, 1, 5]) * delta_us);
                faults.push((from_us, Fault::Weather(Weather { loss, most_extra_us, reorders: random.random() })));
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
