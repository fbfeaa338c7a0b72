mod changes;
mod dealings;
mod designs;
mod figures;
mod links;
mod liveness;
mod opening_proofs;
mod recovery;
mod recovery_rules;
mod restarts;
mod safety;
mod script;
mod sealing;
mod secrecy;
mod stalls;
mod without_tee;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rorqual_protocol::Message;
use rorqual_types::codec;
use rorqual_types::codec::Framed;

use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Coverage, Delays, Design, Report, Scenario, swarm};

/// Returns a short scenario, with ten rounds to each 100 ms, and a transaction in every vertex.
fn quick(members: usize) -> Scenario {
    Scenario {
        duration_us: 2_000_000,
        load_tps: 100 * members as u64,
        delays: Delays::fixed(10_000),
        delta_us: 50_000,
        has_cheap_signatures: true,
        ..Scenario::new(members)
    }
}

fn swarm_seed(seed: u64) -> Result<Report, Vec<String>> {
    swarm::run(swarm::scenario(seed, swarm::Pinned::default()))
}

fn broken_seed(seed: u64) -> Result<Report, Vec<String>> {
    swarm::run(swarm::scenario(seed, swarm::Pinned { breaks_enclaves: true, ..swarm::Pinned::default() }))
}

#[test]
fn the_swarm_passes_and_reaches_every_check_and_rare_branch() {
    // The later seeds are the first to take the rarest branches. `rorqual sim --swarm` prints such seeds.
    let reports: Vec<_> = (0..400)
        .chain([1028, 1238, 3799])
        .map(|seed| swarm_seed(seed).unwrap_or_else(|it| panic!("{it:?}; replay: rorqual sim --swarm 1 --seed {seed}")))
        .collect();
    let broken = |seed| {
        let replay = format!("rorqual sim --swarm 1 --seed {seed} --broken-enclaves");
        broken_seed(seed).unwrap_or_else(|it| panic!("{it:?}; replay: {replay}"))
    };
    let recoveries: Vec<_> = (0..200).chain([572]).map(broken).collect();
    let mut coverage = Coverage::default();
    reports.iter().chain(&recoveries).for_each(|report| coverage.add(&report.coverage));
    let missed: Vec<_> = coverage.counts().into_iter().filter(|(_, count)| count.reached == 0).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
    assert!(reports.iter().filter(|report| report.term > 1).count() > 20);
    assert!(reports.iter().filter(|report| report.era > 0).count() > 80);
    assert!(reports.iter().filter(|report| report.era > 1).count() > 20);
}

/// Each of these has shown a fault. They keep their meaning only while the swarm draws as it does now.
#[test]
fn hard_seeds_pass() {
    for seed in [581, 1360, 18367, 25956, 37635, 41717, 56986, 58941, 69856] {
        assert_eq!(swarm::run(swarm::default_design(seed)).err(), None, "seed {seed}");
    }
}

/// In each, a slow uplink was still carrying one answer when the next fetch of a witness began.
#[test]
fn a_witness_gets_through_a_slow_uplink() {
    for seed in [10377, 16873, 16896, 19778] {
        assert_eq!(broken_seed(seed).err(), None, "seed {seed}");
    }
}

/// Changes and recoveries deal four more keys, while a client still seals to the first.
#[test]
fn an_envelope_for_an_expired_key_may_be_void() {
    assert_eq!(broken_seed(57049).err(), None);
}

/// A lost disk, a member that was cut off and a newcomer left one member with the last era's commits, which it pruned.
#[test]
fn an_era_begins_although_its_only_member_with_the_log_has_pruned() {
    assert_eq!(swarm_seed(147831).err(), None);
}

/// Faulty members completed an accusation from before GST six terms later.
#[test]
fn an_old_accusation_marks_nobody_in_a_later_term() {
    assert_eq!(swarm_seed(128575).err(), None);
}

/// In each, a member on a slow uplink sent its handovers again before they could be ordered, or never sent them.
#[test]
fn handovers_do_not_choke_a_slow_uplink() {
    for seed in [46393, 78065, 83160, 88560] {
        assert_eq!(swarm_seed(seed).err(), None, "seed {seed}");
    }
}

#[test]
fn the_unscripted_adversary_gets_every_kind_of_message_past_the_checks() {
    let kinds = Rc::new(RefCell::new(BTreeSet::new()));
    let designs = crate::samples::designs().into_iter().cycle().take(20).map(|design| (design, Behaviour::Chaos));
    for (seed, (design, behaviour)) in (0..).zip(designs.chain([(Design::default(), Behaviour::BrokenChaos); 40])) {
        let scenario = Scenario { seed, design, load_tps: 50, checkpoint_interval_rounds: 4, ..quick(4) };
        let mut world = World::new(scenario.with_faulty(1, behaviour));
        let sent = Rc::clone(&kinds);
        world.filter(move |from, _, message| {
            sent.borrow_mut().extend((from == script::P).then(|| codec::to_vec(message)[0]));
            Delivery::Pass
        });
        assert_eq!(world.run(|_| ()).violations, [""; 0], "seed {seed}");
    }
    let decodes = |kind: u8, zeros| Message::decode([vec![kind], vec![0; zeros]].concat().into()).is_ok();
    let last = (0..=u8::MAX).rfind(|kind| (0..256).any(|zeros| decodes(*kind, zeros))).unwrap();
    assert!(last >= codec::to_vec(&Message::VouchersRequest { from: 0 })[0]);
    let missing: Vec<_> = (0..=last).filter(|kind| !kinds.borrow().contains(kind)).collect();
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn the_chain_quality_check_fails_where_most_vertices_are_faulty_members() {
    let report = crate::run(Scenario { faulty: script::set([script::P, script::Q, script::R]), ..quick(4) }, |_| ());
    assert!(report.violations.iter().any(|it| it.contains("chain quality")), "{report:?}");
}

#[test]
fn a_seed_replays_to_the_same_trace() {
    let trace = |seed| swarm_seed(seed).unwrap().trace;
    for seed in 0..10 {
        assert_eq!(trace(seed), trace(seed));
        assert_ne!(trace(seed), trace(seed + 1));
    }
}

#[test]
fn small_committees_are_safe_and_live() {
    for members in [1, 2, 3, 4, 5, 7] {
        let report =
            crate::run(Scenario { has_cheap_signatures: false, duration_us: 500_000, ..quick(members) }, |_| ());
        assert!(report.safe, "{:?}", report.violations);
        assert_eq!((report.accepted, report.ordered), (50 * members as u64, 50 * members as u64));
    }
}

#[test]
fn no_behaviour_stops_the_chain_or_loses_a_transaction() {
    for (name, behaviour) in Behaviour::NAMES.into_iter().filter(|(_, it)| !it.breaks_enclave()) {
        let report = crate::run(Scenario { collection_depth_rounds: 16, ..quick(7) }.with_faulty(2, behaviour), |_| ());
        assert!(report.safe && report.ordered == 1400, "{name}: {report:?}");
    }
}
