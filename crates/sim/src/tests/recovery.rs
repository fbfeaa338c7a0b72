//! Recoveries from broken enclaves. `recovery_rules.rs` shows that each of their rules is needed.

use rorqual_protocol::{FreezeStep, Message, Record, ResumptionError};
use rorqual_types::{MemberId, MemberSet, Order, Rules, transaction_id};

use super::quick;
use super::recovery_rules::breakable;
use super::script::*;
use crate::scenario::{Breaking, Fault, PlannedChange};
use crate::world::World;
use crate::{Behaviour, Delays, Design, Scenario};

fn stolen_key(members: usize) -> Scenario {
    quick(members).with_faulty((members as u16 - 1) / 3, Behaviour::StolenKey)
}

#[test]
fn every_adversary_costs_a_pause_of_at_most_40_deltas_and_no_transaction() {
    for behaviour in Behaviour::BREAKING {
        for (members, seals_one_in) in [(4, None), (4, Some(1)), (7, Some(2)), (10, None)] {
            let delays = Delays::Between { least_us: 5_000, most_us: 25_000 };
            let scenario =
                Scenario { behaviour: Some(behaviour), seals_one_in, delays, load_tps: 200, ..stolen_key(members) };
            let report = crate::run(scenario, |_| ());
            let is_whole = report.safe && !report.halted && report.ordered == 400 && report.era > 0;
            assert!(is_whole && report.longest_gap_ms <= Some(40.0 * 50.0), "{behaviour:?}, {members}: {report:?}");
        }
    }
}

#[test]
fn bullshark_and_earlier_rules_halt_and_certified_logs_never_conflict() {
    for seed in 0..40 {
        let delays = Delays::Between { least_us: 1_000, most_us: 30_000 };
        let (rules, order) = [(Rules::V2, Order::Pipelined), (Rules::V3, Order::Bullshark)][seed as usize / 2 % 2];
        let design = Design { order, ..Design::default() };
        let report =
            crate::run(Scenario { seed, delays, rules, design, ..stolen_key([4, 7][seed as usize % 2]) }, |_| ());
        assert!(report.safe && report.halted && report.ordered > 0, "{report:?}");
    }
}

#[test]
fn nothing_is_lost_if_all_crash_at_any_moment_of_a_recovery() {
    for after_us in (0..140_000).step_by(3_000) {
        let mut world = World::new(Scenario { write_us: 2000, seals_one_in: Some(3), ..breakable(Z, None) });
        world.run_for(300_000);
        world.show_rival(Z);
        world.run_for(after_us);
        world.machines().iter().for_each(|member| world.inject(Fault::Crash { member, noticed: true }));
        world.run_for(50_000);
        world.correct.iter().for_each(|member| world.inject(Fault::Start(member)));
        let report = world.run(|_| ());
        // The proof is lost if it has reached no disk.
        assert!(report.safe && report.lost == 0 && (report.era == 1 || after_us < 15_000), "{after_us}: {report:?}");
    }
}

/// R is away while its transaction and a whole duplicate window are ordered, and freezes before it has caught up.
#[test]
fn a_member_that_catches_up_while_frozen_proposes_nothing_twice() {
    let scenario = Scenario {
        duplicate_window: 64,
        collection_depth_rounds: 8,
        checkpoint_interval_rounds: 4,
        ..breakable(Z, None)
    };
    let mut world = World::new(scenario);
    world.run_for(200_000);
    world.submit_bytes(R, b"once");
    world.filter(|_, to, _| drop_if(to == R));
    world.run_for(800_000);
    let slot = world.member(P).output().of(Z);
    world.transmit(Z, set([P]), Message::Relay(world.rival_of(slot)));
    world.crash(Z, true, |all| all);
    world.run_to_step([P, Q], FreezeStep::Level);
    world.filter(|_, _, message| drop_if(matches!(message, Message::Status(_))));
    world.run_to_step([R], FreezeStep::Level);
    world.network.filter = None;
    world.run_for(2_000_000);
    let ids = world.hosts[P.index()].disk.commits(0).flat_map(|commit| &commit.ids);
    assert_eq!((world.era_at(R), ids.filter(|id| **id == transaction_id(b"once")).count()), (1, 1));
}

#[test]
fn a_crash_while_commits_are_taken_back_loses_no_word_of_them() {
    let mut world = World::new(Scenario { write_us: 1000, ..breakable(Z, None) });
    world.get_ahead(set([Q]));
    let shown = world.shown(Q);
    world.inject(Fault::Cut { from: set([Q]), to: set([P, R, Z]), noticed: false });
    world.show_rival(Z);
    world.run_till(|world| world.era_at(Q) == 1 && world.hosts[Q.index()].writing.is_some());
    let records = world.hosts[Q.index()].writing.as_ref().unwrap().records();
    let from_snapshot = records.iter().skip_while(|it| !matches!(it, Record::Snapshot(_))).count();
    world.crash(Q, true, |all| all - from_snapshot);
    world.inject(Fault::Start(Q));
    assert_eq!((world.stored(Q), world.member(Q).taken_back()), (shown - 1, Some(shown - 1..shown)));
}

#[test]
fn the_members_recover_before_their_first_commit_and_again_before_the_next() {
    let breaking = Breaking { honest_rounds: 0, take_turns: true, ..Breaking::default() };
    let mut world = World::new(Scenario { breaking, ..stolen_key(7) });
    world.run_till(|world| world.eras.len() == 3);
    let chain = &world.eras.latest().chain;
    assert_eq!((chain.first_commit(), chain.genesis().convicted()), (0, set([P, Q])));
    let report = world.run(|_| ());
    assert!(report.safe && report.ordered == 1400, "{report:?}");
}

#[test]
fn a_member_that_was_cut_off_takes_back_its_ordered_commit_and_says_so() {
    let mut world = World::new(breakable(Z, None));
    world.get_ahead(set([Q]));
    let shown = world.shown(Q);
    world.inject(Fault::Cut { from: set([Q]), to: set([P, R, Z]), noticed: false });
    world.show_rival(Z);
    world.run_till(|world| world.era_at(Q) == 1);
    world.run_for(1000);
    world.crash(Q, true, |all| all);
    world.inject(Fault::Start(Q));
    assert_eq!((world.member(Q).taken_back(), world.member(P).taken_back()), (Some(shown - 1..shown), None));
    world.inject(Fault::Heal);
    let report = world.heal_and_finish();
    assert!(report.safe && report.lost == 0, "{report:?}");
}

/// Returns a network in which Z has been convicted, and has behaved since.
fn after_recovery(scenario: Scenario) -> World {
    let mut world = World::new(scenario);
    world.run_for(300_000);
    world.show_rival(Z);
    world.run_till(|world| world.machines().iter().all(|it| world.era_at(it) == 1));
    world
}

#[test]
fn afterwards_latency_is_that_of_one_member_without_an_enclave() {
    let scenario = Scenario { duration_us: 5_000_000, ..breakable(Z, None) };
    let without_tee = Scenario { design: Design { without_tee: set([Z]), ..Design::default() }, ..scenario.clone() };
    let expected_ms = crate::run(without_tee, |_| ()).latency_ms.mean.unwrap();
    let world = after_recovery(scenario);
    let mean_ms = world.run(|_| ()).latency_ms.mean.unwrap();
    assert!((mean_ms / expected_ms - 1.0).abs() < 0.02, "{mean_ms} ms against {expected_ms} ms");
}

#[test]
fn afterwards_sealing_has_a_new_key_of_which_the_convicted_member_is_given_no_part() {
    // With one more member that has no enclave, those of the correct members alone are not 2f+1.
    for without_tee in [MemberSet::EMPTY, set([R])] {
        let design = Design { without_tee, ..Design::default() };
        let mut world = after_recovery(Scenario { seals_one_in: Some(2), design, ..breakable(Z, None) });
        let first_key = world.sealing_key().unwrap();
        world.filter(|_, to, message| {
            let is_part = matches!(message, Message::Part { .. } | Message::CandidatePart { .. });
            assert!(to != Z || !(is_part || matches!(message, Message::InheritedPart { .. })));
            drop_if(false)
        });
        world.run_till(|world| world.member(P).sealing_checkpoint().is_some());
        for message in [Message::PartRequest { term: 0 }, Message::InheritedPartRequest { term: 0 }] {
            world.transmit(Z, world.correct, message);
        }
        assert_ne!(world.member(P).sealing_checkpoint().unwrap().checkpoint.sealing_key(), Some(first_key));
        let report = world.run(|_| ());
        assert!(report.safe && report.lost == 0, "{report:?}");
    }
}

#[test]
fn a_change_keeps_a_conviction_unless_it_lifts_it() {
    for is_pardoned in [false, true] {
        let mut scenario = breakable(Z, None);
        scenario.breaking.is_pardoned = is_pardoned;
        scenario.changes = vec![PlannedChange { at_us: 700_000, seats: [Z, P, Q, R].map(|it| (it, 1)).into() }];
        let mut world = after_recovery(scenario);
        world.run_till(|world| world.era_at(P) == 2);
        world.run_for(200_000);
        let renumbered = &world.member(P).view().members[0];
        assert_eq!((renumbered.latest_vertex.is_some(), renumbered.enclave.is_some()), (true, is_pardoned));
    }
}

#[test]
fn operators_can_resume_frozen_members_by_hand_unless_those_have_decided() {
    for has_decided in [false, true] {
        let mut world = World::new(Scenario { resumes: true, ..breakable(Z, None) });
        world.run_for(300_000);
        world.filter(move |_, _, message| match message {
            Message::Resumed { .. } => drop_if(true),
            _ => drop_if(matches!(message, Message::Proposal { .. }) && !has_decided),
        });
        world.show_rival(Z);
        world.run_to_step([P, Q, R], if has_decided { FreezeStep::Resume } else { FreezeStep::Agree });
        world.run_for(1000);
        if has_decided {
            let host = &world.hosts[P.index()];
            let stopped = host.disk.recover(host.config.clone(), host.now(world.now_us));
            let proposed = stopped.propose_resumption(&host.disk, world.chain.next_parameters(), false);
            assert_eq!(proposed.err(), Some(ResumptionError::Recovering));
        } else {
            world.resume_with((0..4).map(MemberId).collect(), false);
        }
        let report = world.heal_and_finish();
        assert!(report.safe && report.era == 1 && report.lost == 0, "{report:?}");
    }
}
