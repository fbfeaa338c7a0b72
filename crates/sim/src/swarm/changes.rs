//! Draws a scenario's changes of members, and crashes while they are under way.

use rand::Rng;
use rand::seq::SliceRandom;
use rorqual_types::{MemberId, MemberSet};

use crate::random::{Random, pick};
use crate::scenario::{Delays, Fault, PlannedChange, Scenario};

/// A committee has a machine and its weight for each seat.
type Seats = Vec<(MemberId, u16)>;

/// Draws up to three changes. If the chain may halt, it plans a resumption instead.
pub(super) fn draw(random: &mut Random, scenario: &mut Scenario) {
    if scenario.tolerates_broken_enclaves && !scenario.recovers() {
        scenario.resumes = true;
        return;
    }
    let mut seats: Seats = (0..).map(MemberId).zip(scenario.weights.iter().copied()).collect();
    let mut times_us: Vec<_> =
        (0..pick(random, &[0, 0, 1, 1, 2, 3])).map(|_| random.random_range(0..scenario.duration_us * 2 / 3)).collect();
    times_us.sort_unstable();
    for at_us in times_us {
        let next = next_seats(random, &seats, MemberId(scenario.machines() as u16));
        if is_sound(scenario, &seats, &next) {
            scenario.changes.push(PlannedChange { at_us, seats: next.clone() });
            draw_crashes(random, scenario, at_us);
            seats = next;
        }
    }
    let machines = scenario.machines();
    let most_us = scenario.delays.most_us();
    scenario.clock_skews_ms.resize(machines, 0);
    if let Delays::Matrix(rows) = &mut scenario.delays {
        rows.resize(machines, Vec::new());
        rows.iter_mut().for_each(|row| row.resize(machines, most_us));
    }
    // An envelope is opened only while 2f+1 members of each era have enclaves.
    let has_enclaves = |change: &PlannedChange| has_majority(&change.seats, |machine| scenario.has_enclave(machine));
    if !scenario.changes.iter().all(has_enclaves) {
        scenario.seals_one_in = None;
    }
}

/// Adds, removes, replaces or reweights one member, or shuffles the seats.
fn next_seats(random: &mut Random, seats: &Seats, newcomer: MemberId) -> Seats {
    let mut next = seats.clone();
    let some = random.random_range(0..seats.len());
    match random.random_range(0..5) {
        0 => next.push((newcomer, 1)),
        1 => drop(next.remove(some)),
        2 => next[some].0 = newcomer,
        3 => next[some].1 = random.random_range(1..=3),
        _ => next.shuffle(random),
    }
    next
}

fn weight(seats: &Seats, counts: impl Fn(MemberId) -> bool) -> u16 {
    seats.iter().filter(|(machine, _)| counts(*machine)).map(|(_, weight)| weight).sum()
}

fn max_faulty(seats: &Seats) -> u16 {
    weight(seats, |_| true).saturating_sub(1) / 3
}

/// Returns whether the seats that count weigh more than 2f.
fn has_majority(seats: &Seats, counts: impl Fn(MemberId) -> bool) -> bool {
    weight(seats, counts) > 2 * max_faulty(seats)
}

/// Returns whether more than 2f of each committee are in the other, and the faulty stay within f.
fn is_sound(scenario: &Scenario, before: &Seats, after: &Seats) -> bool {
    let stays = |one, other: &Seats| has_majority(one, |machine| other.iter().any(|(it, _)| *it == machine));
    stays(before, after)
        && stays(after, before)
        && weight(after, |it| scenario.faulty.contains(it)) <= max_faulty(after)
}

/// About this many Δ pass from a change being signed until the next era has its keys.
const CHANGE_DELTAS: u64 = 12;

fn draw_crashes(random: &mut Random, scenario: &mut Scenario, at_us: u64) {
    let delta_us = scenario.delta_us;
    let odds = pick(random, &[0.0, 0.3, 0.6, 1.0]);
    let correct = (0..scenario.machines() as u16).map(MemberId).collect::<MemberSet>() - scenario.faulty;
    for member in correct.filter(|_| random.random_bool(odds)).iter() {
        let from_us = at_us + random.random_range(0..CHANGE_DELTAS * delta_us);
        let longest_us = pick(random, &[1, 10, 40]) * delta_us;
        scenario.faults.push((from_us, Fault::Crash { member, noticed: random.random() }));
        scenario.faults.extend(random.random::<bool>().then_some((from_us, Fault::ReplaceEnclave(member))));
        scenario.faults.push((from_us + random.random_range(0..longest_us), Fault::Start(member)));
    }
    scenario.faults.sort_by_key(|(time_us, _)| *time_us);
}
