//! Executions that stop the chain, or strand a member or a transaction, when one rule is switched off.

use rorqual_protocol::{Message, Rule};
use rorqual_types::MemberSet;

use super::quick;
use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Delays, Scenario};

/// Rounds reach P two at a time, and Z withholds its vote from the first anchor of each round that P signs.
#[test]
fn a_jump_signs_in_every_passed_round() {
    let output_round = |without_rule| {
        let mut world = World::new(Scenario { duration_us: 60_000_000, load_tps: 40, ..scripted(without_rule) });
        world.run_till(|world| world.has_signed(P, 4));
        for round in (5..45).step_by(2) {
            let first = world.member(Q).first_anchor(first_term(round)).unwrap();
            world.filter(move |_, to, message| match message.carried() {
                Some(slot) if to == P && slot.position.round >= round => Delivery::Hold,
                Some(slot) if to == Z && slot == first_term(round).of(first) => Delivery::Hold,
                _ => Delivery::Pass,
            });
            world.run_till(|world| world.has_signed(Z, round + 1));
            world.release(Z);
            world.run_till(|world| world.has_signed(Q, round + 1) && world.has_signed(R, round + 1));
            world.run_for(1);
            world.release(P);
        }
        assert_eq!(world.checks.violations, [""; 0]);
        world.member(Q).output().round
    };
    assert!(output_round(None) >= 40);
    assert!(output_round(Some(Rule::SignPassedRounds)) < 5);
}

#[test]
fn the_first_anchor_cycles_past_a_crashed_member() {
    assert_needs(Rule::FirstAnchorCycle, "no loss", |without_rule| {
        crate::run(scripted(without_rule).with_faulty(1, Behaviour::Crash), |_| ())
    });
}

/// Z shows P alone the vote that commits a round and so bans Z. No later round comes to reveal it.
#[test]
fn a_have_notice_brings_the_vote_that_changes_the_anchor_sequence() {
    let sees_z_as_anchor = |without_rule| {
        let mut world = World::new(scripted(without_rule));
        // Z's vertex of round 9 gets no vote but its own, so it is skipped once an anchor of round 11 commits.
        world.filter(|from, to, message| match message.carried().map(|slot| (slot.position.round, slot.author)) {
            Some((9..=11, Z)) if to != Z => Delivery::Hold,
            Some((12, Z)) => drop_if(from == Z && to != P),
            Some((12, R) | (13.., _)) => Delivery::Drop,
            _ => drop_if(from == Z && matches!(message, Message::Status(_))),
        });
        world.run_till(|world| [P, Q].iter().all(|member| world.has_signed(*member, 12)));
        [P, Q, R].into_iter().for_each(|member| world.release(member));
        world.run_for(2_000_000);
        [P, Q].map(|member| world.member(member).view().members[Z.index()].is_anchor)
    };
    assert_eq!(sees_z_as_anchor(None), [false, false]);
    assert_eq!(sees_z_as_anchor(Some(Rule::PullOnHave)), [false, true]);
}

#[test]
fn a_vertex_with_an_edge_between_two_floors_is_parked() {
    assert_needs(Rule::ParkFailedEdges, "no loss", |without_rule| {
        let behaviour = Some(Behaviour::Dangling);
        let mut world = World::new(Scenario { behaviour, collection_depth_rounds: 4, ..scripted(without_rule) });
        world.run_till(|world| world.has_signed(P, 7));
        world.filter(|_, to, _| if to == P { Delivery::Hold } else { Delivery::Pass });
        world.run_till(|world| world.hosts[Z.index()].member.is_none());
        world.run_for(200_000);
        world.heal_and_finish()
    });
}

#[test]
fn a_request_is_stored_before_the_enclave_signs() {
    assert_needs(Rule::StoreRequestFirst, "no loss", |without_rule| {
        let mut world = World::new(Scenario { write_us: 100, ..scripted(without_rule) });
        world.run_for(50_000);
        world.crash(Z, true, |all| all);
        world.run_till(|world| world.is_writing_own_vertex(P, 10));
        world.crash(P, true, |_| 0);
        world.start(P);
        let report = world.heal_and_finish();
        assert!(report.term == 0 || without_rule.is_some());
        report
    });
}

/// Z wishes for the last term of all, and P's enclave dies just after it has announced its key for term 1.
#[test]
fn asking_for_terms_cannot_starve_the_chain() {
    assert_needs(Rule::MinimumTerm, "no loss", |without_rule| {
        let mut world = World::new(Scenario { behaviour: Some(Behaviour::Flood), ..scripted(without_rule) });
        world.filter(|from, _, message| match message {
            Message::Key { echo, .. } if from == P && echo.claim.term == 1 => Delivery::Hold,
            _ => Delivery::Pass,
        });
        world.run_till(|world| !world.network.held.is_empty());
        world.inject(Fault::ReplaceEnclave(P));
        let report = world.heal_and_finish();
        assert!(without_rule.is_some() || (2..=4).contains(&report.term), "{report:?}");
        report
    });
}

/// Three members run 1 ms rounds, and P is 200 ms away.
#[test]
fn a_distant_member_hands_over_its_collected_transactions() {
    let unordered = |without_rule| {
        let delay_us = |from, to| if from == P.index() || to == P.index() { 200_000 } else { 1_000 };
        let delays = Delays::Matrix((0..4).map(|from| (0..4).map(|to| delay_us(from, to)).collect()).collect());
        let faulty = MemberSet::EMPTY;
        let mut world = World::new(Scenario {
            delays,
            delta_us: 250_000,
            load_tps: 2000,
            duration_us: 4_000_000,
            faulty,
            ..scripted(without_rule)
        });
        world.run_until(3_900_000);
        assert_eq!(world.metrics.ever_late, [MemberSet::EMPTY; 4]);
        let sent_meanwhile =
            world.load.sent.values().filter(|sent| (1_500_000..2_000_000).contains(&sent.submitted_us));
        sent_meanwhile.filter(|sent| sent.is_accepted && !sent.is_ordered).count()
    };
    assert_eq!((unordered(None), unordered(Some(Rule::Handover))), (0, 250));
}

#[test]
fn claims_of_a_far_future_take_bounded_memory() {
    let scenario = Scenario { duration_us: 60_000_000, load_tps: 100, collection_depth_rounds: 16, ..quick(4) };
    let mut world = World::new(scenario.with_faulty(1, Behaviour::Flood));
    let mut most = [0; 2];
    for second in 0..60 {
        world.run_for(1_000_000);
        most[second / 30] = most[second / 30].max(world.member(Q).unproved_items());
    }
    assert!(most[0] > 0 && most[1] < most[0] * 5 / 4 && most[1] < 200, "{most:?}");
    assert!(world.heal_and_finish().safe);
}
