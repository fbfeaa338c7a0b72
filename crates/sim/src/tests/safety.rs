//! Executions that fork the log when one rule is switched off.

use rorqual_protocol::{Message, Rule};
use rorqual_types::MemberSet;

use super::quick;
use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::{Behaviour, Report, Scenario};

/// P's vertex of this round is the anchor at stake.
const ROUND: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
enum Vote {
    Stored,
    /// Q's host dies as it writes its vote.
    Unsynced,
    /// Q's enclave answers only when the next term is under way.
    Late,
    /// Q loses its disk.
    Lost,
    /// Q never sees the anchor, which leaves it f+1 votes.
    NotCast,
}

/// P alone sees the anchor's votes, and R never sees the anchor. Then the next term starts without P, and with Z
/// hiding its vote.
fn next_term_without_the_witness(vote: Vote, without_rule: Option<Rule>) -> Report {
    let faulty = MemberSet::only(if vote == Vote::Lost { Q } else { Z });
    let mut world = World::new(Scenario { faulty, write_us: 100, ..scripted(without_rule) });

    let anchor = first_term(ROUND).of(P);
    let votes = first_term(ROUND + 1);
    world.filter(move |_, to, message| match message.carried() {
        Some(slot) if slot == anchor => drop_if(to == R || (to == Q && vote == Vote::NotCast)),
        Some(slot) => drop_if(slot.position > votes || (slot.position == votes && to != P)),
        None => drop_if(matches!(message, Message::Haves(_))),
    });
    world.run_till(|world| world.has_signed(Q, ROUND));
    match vote {
        Vote::Unsynced => {
            world.run_till(|world| world.is_writing_own_vertex(Q, ROUND + 1));
            world.crash(Q, true, |_| 0);
        }
        Vote::Late => world.hosts[Q.index()].enclave_us = 600_000,
        _ => {}
    }
    world.run_for(150_000);
    world.hosts[Q.index()].enclave_us = 0;

    world.filter(move |from, to, message| match message.carried() {
        Some(slot) if to == P => drop_if(slot.position != votes),
        Some(slot) => drop_if(from == P || slot == votes.of(Z)),
        None => drop_if(from == P || to == P || matches!(message, Message::Haves(_))),
    });
    world.hosts[Z.index()].config.without_rule = Some(Rule::LinkToLatestVertex);
    for member in [Q, R, Z].into_iter().filter(|member| (*member, vote) != (Q, Vote::Late)) {
        world.crash(member, true, |_| 0);
        world.inject(Fault::ReplaceEnclave(member));
        if (member, vote) == (Q, Vote::Lost) {
            world.inject(Fault::LoseDisk(Q));
        }
        world.start(member);
    }
    world.run_for(1_000_000);
    world.heal_and_finish()
}

#[test]
fn a_vertex_is_on_disk_before_it_is_sent() {
    assert_needs(Rule::StoreBeforeSending, "agreement", |rule| next_term_without_the_witness(Vote::Unsynced, rule));
}

#[test]
fn a_member_never_signs_in_a_term_that_it_has_left() {
    assert_needs(Rule::NoSigningInEarlierTerms, "agreement", |rule| next_term_without_the_witness(Vote::Late, rule));
}

#[test]
fn round_one_links_to_its_authors_latest_vertex() {
    assert_needs(Rule::LinkToLatestVertex, "agreement", |rule| next_term_without_the_witness(Vote::Stored, rule));
}

#[test]
fn round_one_has_no_anchor() {
    assert_needs(Rule::NoAnchorInRoundOne, "agreement", |rule| next_term_without_the_witness(Vote::Stored, rule));
}

#[test]
fn only_a_quorum_of_votes_commits() {
    assert_needs(Rule::QuorumOfVotes, "agreement", |rule| next_term_without_the_witness(Vote::NotCast, rule));
}

#[test]
fn a_voter_that_lost_its_disk_signs_no_round_one() {
    assert_needs(Rule::NoVertexAfterLoss, "agreement", |rule| next_term_without_the_witness(Vote::Lost, rule));
}

#[test]
fn a_vertex_needs_a_quorum_of_parents() {
    let run =
        |without_rule| crate::run(Scenario { without_rule, ..quick(4) }.with_faulty(1, Behaviour::Orphan), |_| ());
    assert_needs(Rule::ParentQuorum, "2/3 causality", run);
}

/// A stolen key signs as an enclave without a counter would.
#[test]
fn without_the_counter_correct_members_hold_different_vertices() {
    let scenario = Scenario { tolerates_broken_enclaves: false, ..quick(4).with_faulty(1, Behaviour::StolenKey) };
    let report = crate::run(scenario, |_| ());
    assert!(report.violations.iter().any(|it| it.contains("consistency")), "{report:?}");
}

#[test]
fn a_member_catches_up_only_from_a_certified_checkpoint() {
    assert_needs(Rule::CertifiedCheckpoints, "agreement", |without_rule| {
        let behaviour = Some(Behaviour::FalseCatchUp);
        let mut world = World::new(Scenario {
            behaviour,
            collection_depth_rounds: 8,
            checkpoint_interval_rounds: 2,
            ..scripted(without_rule)
        });
        world.run_for(100_000);
        world.crash(P, true, |all| all);
        world.run_for(900_000);
        world.filter(|from, _, message| drop_if(from != Z && matches!(message, Message::Checkpoint(_))));
        world.start(P);
        world.run_for(800_000);
        world.heal_and_finish()
    });
}

#[test]
fn a_wrong_clock_leaves_timestamps_sane() {
    for skew_ms in [-86_400_000, 86_400_000] {
        let mut world = World::new(Scenario { clock_skews_ms: vec![0, 0, 0, skew_ms], ..scripted(None) });
        world.run_for(1_000_000);
        let log = &world.checks.agreement.log;
        let since_start_ms = log.last().unwrap().timestamp_ms - crate::machine::EPOCH_MS;
        assert!((950..=1000).contains(&since_start_ms) && log.is_sorted_by_key(|header| header.timestamp_ms));
        assert!(world.heal_and_finish().safe);
    }
}
