//! Executions of a recovery that go wrong when one of its rules is switched off.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use rorqual_protocol::plan::{Attempt, Phase, Plan, PlanVote};
use rorqual_protocol::{Archive, FreezeStep, Message, Rule, Shares};
use rorqual_types::{Digest, Edge, MemberId, MemberSet, Vertex};

use super::quick;
use super::script::*;
use crate::behaviours::adversary_for;
use crate::scenario::Breaking;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Report, Scenario};

type SharedPlan = Rc<RefCell<Option<Arc<Plan>>>>;

const DELTA_US: u64 = 50_000;
/// Only some members see the votes for this round.
const ROUND: u64 = 10;

pub fn breakable(culprit: MemberId, without_rule: Option<Rule>) -> Scenario {
    Scenario {
        faulty: set([culprit]),
        tolerates_broken_enclaves: true,
        breaking: Breaking { after_us: u64::MAX, ..Breaking::default() },
        duration_us: 1_000_000,
        ..scripted(without_rule)
    }
}

impl World {
    /// Drops each message for which `is_dropped` holds, and leaves the `leaders` one commit ahead of the rest.
    pub fn filter_with_leaders(
        &mut self,
        leaders: MemberSet,
        mut is_dropped: impl FnMut(MemberId, MemberId, &Message) -> bool + 'static,
    ) {
        let votes = first_term(ROUND + 1);
        self.filter(move |from, to, message| match message.carried() {
            Some(slot) if slot.position > votes || (slot.position == votes && !leaders.contains(to)) => Delivery::Drop,
            _ => drop_if(is_dropped(from, to, message)),
        });
    }

    /// Runs until the `leaders` are one commit ahead, and the rounds have stopped.
    pub fn get_ahead(&mut self, leaders: MemberSet) {
        self.filter_with_leaders(leaders, |_, _, _| false);
        self.run_for(6 * DELTA_US);
        let behind = (self.machines() - leaders).iter().map(|it| self.stored(it)).max().unwrap();
        assert!(leaders.iter().all(|it| self.stored(it) == behind + 1));
    }

    /// Has the culprit show the correct members a rival of an earlier vertex.
    pub fn show_rival(&mut self, culprit: MemberId) {
        let rival = self.rival_of(first_term(ROUND - 2).of(culprit));
        self.transmit(culprit, self.correct, Message::Relay(rival));
    }

    pub fn run_to_step<const N: usize>(&mut self, members: [MemberId; N], step: FreezeStep) {
        self.run_till(|world| members.iter().all(|it| world.member(*it).freeze_step() >= Some(step)));
    }

    fn restart<const N: usize>(&mut self, members: [MemberId; N]) {
        members.iter().for_each(|member| self.crash(*member, true, |all| all));
        members.iter().for_each(|member| self.start(*member));
    }

    /// The correct members must finish by themselves.
    fn finish_without(mut self, culprit: MemberId) -> Report {
        self.crash(culprit, true, |all| all);
        self.heal_and_finish()
    }

    /// Has a faulty leader propose a plan, and cast both of its votes for it.
    fn push_plan(&mut self, leader: MemberId, attempt: Attempt, plan: Arc<Plan>) {
        for phase in [Phase::Prepare, Phase::Confirm] {
            let vote = PlanVote { phase, attempt, plan: plan.digest() };
            let signature = self.hosts[leader.index()].config.signer.sign(&self.chain.message(&vote));
            self.transmit(leader, self.correct, Message::PlanVote(vote, signature));
        }
        self.transmit(leader, self.correct, Message::Proposal { attempt, plan, prepared: None });
    }
}

fn is_confirmation(message: &Message) -> bool {
    matches!(message, Message::PlanVote(PlanVote { phase: Phase::Confirm, .. }, _))
}

/// Returns a cell that gets a second valid plan for the end of the first one proposed, and a function to show each
/// message to.
fn rival_of_first_plan() -> (SharedPlan, impl Fn(&Message)) {
    let cell = Rc::new(RefCell::new(None));
    let seen = Rc::clone(&cell);
    let watch = move |message: &Message| {
        if let Message::Proposal { plan, .. } = message {
            let mut rival = (**plan).clone();
            rival.proofs[0].headers.reverse();
            seen.borrow_mut().get_or_insert(Arc::new(rival));
        }
    };
    (cell, watch)
}

/// P has proposed the short log when Z shows the long one. The short one is then decided.
fn longer_log_after_the_proposal(without_rule: Option<Rule>) -> Report {
    let mut world = World::new(breakable(Z, without_rule));
    world.get_ahead(set([Z]));
    world.filter_with_leaders(set([Z]), |from, _, message| match message {
        Message::Proposal { .. } => true,
        _ => from == Z && !matches!(message, Message::Relay(_)),
    });
    world.show_rival(Z);
    world.run_to_step([P, Q, R], FreezeStep::Agree);
    world.filter_with_leaders(set([Z]), |_, _, message| {
        matches!(message, Message::Proposal { .. } | Message::Attempt { .. } | Message::TipSignature(..))
    });
    world.run_till(|world| [P, Q, R].iter().all(|it| world.stored(*it) == world.stored(Z)));
    world.run_for(1000);
    world.filter_with_leaders(set([Z]), |_, _, it| matches!(it, Message::Attempt { .. } | Message::TipSignature(..)));
    let long = world.stored(Z);
    world.run_till(|world| world.era_at(P) == 1);
    assert_eq!(world.eras.latest().chain.first_commit(), long - 1);
    world.heal_and_finish()
}

#[test]
fn a_frozen_member_signs_no_commit() {
    assert_needs(Rule::NoCommitsWhenFrozen, "finality", longer_log_after_the_proposal);
}

#[test]
fn a_frozen_member_shows_no_commit_that_it_has_taken_from_a_peer() {
    assert_needs(Rule::HideLeveledCommits, "ordered", longer_log_after_the_proposal);
}

#[test]
fn the_transactions_of_a_commit_that_is_taken_back_are_proposed_again() {
    assert_needs(Rule::PromiseAgain, "no loss", longer_log_after_the_proposal);
}

#[test]
fn a_member_is_still_frozen_after_a_restart() {
    assert_needs(Rule::StoreFreeze, "finality", |without_rule| {
        let mut world = World::new(breakable(Z, without_rule));
        world.get_ahead(MemberSet::EMPTY);
        world.filter_with_leaders(MemberSet::EMPTY, |_, to, it| to == Z || matches!(it, Message::Proposal { .. }));
        world.show_rival(Z);
        world.run_to_step([P, Q, R], FreezeStep::Agree);
        world.filter(|from, to, message| {
            drop_if(from == P || to == P || matches!(message, Message::Equivocation(_) | Message::TipSignature(..)))
        });
        world.restart([Q, R]);
        world.run_for(4 * DELTA_US);
        world.filter(|from, to, message| drop_if(from == Z || to == Z || matches!(message, Message::TipSignature(..))));
        world.restart([Q, R]);
        world.run_till(|world| world.eras.len() > 1);
        world.heal_and_finish()
    });
}

#[test]
fn a_member_fetches_a_longer_log() {
    assert_needs(Rule::Level, "no loss", |without_rule| {
        let mut world = World::new(breakable(Z, without_rule));
        world.get_ahead(set([Q]));
        world.show_rival(Z);
        world.crash(Z, true, |all| all);
        world.run_to_step([P, Q, R], FreezeStep::Level);
        world.heal_and_finish()
    });
}

#[test]
fn a_member_waits_for_longer_logs_before_it_signs_an_end() {
    assert_needs(Rule::AwaitLongerLogs, "not cut off", |without_rule| {
        let mut world = World::new(breakable(Z, without_rule));
        world.get_ahead(set([Q]));
        world.show_rival(Z);
        world.run_till(|world| world.era_at(Q) == 1);
        world.heal_and_finish()
    });
}

/// Z's answers come long before Q's.
fn false_witness_first(without_rule: Option<Rule>) -> Report {
    let mut world = World::new(breakable(Z, without_rule));
    world.hosts[Z.index()].adversary = Some(adversary_for(Behaviour::FalseWitness));
    world.get_ahead(set([Q, Z]));
    world.filter_with_leaders(set([Q, Z]), |from, _, message| from == Q && matches!(message, Message::Witness { .. }));
    world.show_rival(Z);
    world.run_for(20 * DELTA_US);
    world.finish_without(Z)
}

#[test]
fn a_witness_is_signed_under_its_authors_keys() {
    assert_needs(Rule::CheckWitnessKeys, "no loss", false_witness_first);
}

#[test]
fn a_witness_has_the_vertices_that_its_edges_name() {
    assert_needs(Rule::CheckWitnessEdges, "no loss", false_witness_first);
}

/// Z shows the long log to P alone, before P has signed an end.
fn longer_log_at_one_member(restarts: bool, without_rule: Option<Rule>) -> Report {
    let mut world = World::new(breakable(Z, without_rule));
    world.get_ahead(set([Z]));
    world.filter_with_leaders(set([Z]), |from, to, message| match message {
        Message::Relay(_) | Message::Equivocation(_) => false,
        _ => set([from, to]) != set([P, Z]),
    });
    world.show_rival(Z);
    world.run_till(|world| world.stored(P) == world.stored(Z));
    if restarts {
        world.restart([P]);
    }
    world.finish_without(Z)
}

#[test]
fn a_member_passes_on_the_witness_that_it_has_taken() {
    assert_needs(Rule::PassWitnessOn, "no loss", |rule| longer_log_at_one_member(false, rule));
}

#[test]
fn a_witness_is_on_disk_before_its_log() {
    assert_needs(Rule::StoreWitness, "no loss", |rule| longer_log_at_one_member(true, rule));
}

#[test]
fn the_members_agree_on_one_of_several_ends() {
    assert_needs(Rule::AgreeOnOneEnd, "two resumptions", |without_rule| {
        let mut world = World::new(breakable(Z, without_rule));
        world.get_ahead(set([Z]));
        world.filter_with_leaders(set([Z]), |from, to, message| match message {
            Message::End(..) => to != P,
            Message::Relay(_) => false,
            _ => from == Z || matches!(message, Message::Proposal { .. }),
        });
        world.show_rival(Z);
        world.run_to_step([P], FreezeStep::Agree);
        world.filter_with_leaders(set([Z]), |from, to, _| from == P || to == P);
        world.run_to_step([Q, R], FreezeStep::Agree);
        world.heal_and_finish()
    });
}

#[test]
fn a_silent_leader_gives_way_to_the_next() {
    assert_needs(Rule::ReplaceLeader, "no loss", |without_rule| {
        let scenario = Scenario { without_rule, is_scripted: true, drain_deltas: 200, ..quick(4) };
        crate::run(scenario.with_faulty(1, Behaviour::StolenKey), |_| ())
    });
}

/// P alone sees its plan confirmed. Then Q, which leads the next attempt, pushes another.
fn rival_plan_after_a_decision(restarts: bool, without_rule: Option<Rule>) -> Report {
    let mut world = World::new(breakable(Q, without_rule));
    world.get_ahead(MemberSet::EMPTY);
    let (rival, watch) = rival_of_first_plan();
    world.filter_with_leaders(MemberSet::EMPTY, move |_, to, message| {
        watch(message);
        (is_confirmation(message) && to != P) || matches!(message, Message::Decision(_))
    });
    world.show_rival(Q);
    world.run_to_step([P], FreezeStep::Resume);

    let rival = rival.take().unwrap();
    let pushed = rival.digest();
    world.filter_with_leaders(MemberSet::EMPTY, move |from, _, message| match message {
        Message::Attempt { wish, .. } => *wish > 1,
        Message::Proposal { plan, .. } => plan.digest() != pushed,
        Message::PlanVote(vote, _) => vote.plan != pushed,
        _ => from == P,
    });
    if restarts {
        world.restart([R, Z]);
    }
    world.push_plan(Q, 1, rival);
    world.run_for(30 * DELTA_US);
    world.heal_and_finish()
}

#[test]
fn a_locked_member_prepares_no_other_plan() {
    assert_needs(Rule::KeepLock, "two resumptions", |rule| rival_plan_after_a_decision(false, rule));
}

#[test]
fn a_lock_is_on_disk_before_the_member_confirms() {
    assert_needs(Rule::StorePledges, "two resumptions", |rule| rival_plan_after_a_decision(true, rule));
}

#[test]
fn a_leader_proposes_the_plan_of_the_highest_lock() {
    assert_needs(Rule::ProposeHighestLock, "no loss", |without_rule| {
        let mut world = World::new(breakable(P, without_rule));
        world.get_ahead(MemberSet::EMPTY);
        let (rival, watch) = rival_of_first_plan();
        world.filter_with_leaders(MemberSet::EMPTY, move |_, _, message| {
            watch(message);
            matches!(message, Message::Proposal { .. } | Message::Attempt { .. })
        });
        world.show_rival(P);
        world.run_to_step([P, Q, R, Z], FreezeStep::Agree);
        world.run_for(1000);
        // Only Q and R lock on P's plan, which is too few to decide it and enough to refuse any other.
        world.filter_with_leaders(MemberSet::EMPTY, |from, to, message| {
            matches!(message, Message::Attempt { .. }) || (from == P && (to == Z || is_confirmation(message)))
        });
        world.push_plan(P, 0, rival.take().unwrap());
        world.run_for(DELTA_US);
        world.finish_without(P)
    });
}

#[test]
fn a_convicted_member_gets_no_enclave_certified() {
    assert_needs(Rule::RefuseConvicted, "conviction", |without_rule| {
        let breaking = Breaking { keeps_enclave: true, ..Breaking::default() };
        crate::run(Scenario { without_rule, breaking, ..quick(4) }.with_faulty(1, Behaviour::StolenKey), |_| ())
    });
}

/// Z sends R a rival that stays parked there, and falls silent. To R, the others' vertices only lack an ancestor.
#[test]
fn a_stalled_member_lists_what_it_holds() {
    assert_needs(Rule::ListHeldInStall, "no loss", |without_rule| {
        let breaking =
            Breaking { deceived: set([R]), has_false_edges: true, crashes_one_in: Some(1), ..Breaking::default() };
        let behaviour = Some(Behaviour::StolenKey);
        crate::run(Scenario { breaking, behaviour, ..breakable(Z, without_rule) }, |_| ())
    });
}

/// R comes back after the others' floor has left its rounds, and before they have a checkpoint. Z gets in first with a
/// rival that stays parked, and falls silent.
#[test]
fn a_member_finds_a_rival_below_its_floor() {
    assert_needs(Rule::SeekRivalsBelowFloor, "no loss", |without_rule| {
        let mut world = World::new(Scenario { collection_depth_rounds: 8, ..breakable(Z, without_rule) });
        world.run_till(|world| world.has_signed(R, 5));
        world.crash(R, true, |all| all);
        world.run_till(|world| world.member(P).floor() > first_term(2 * ROUND));
        let vertex = world.hosts[Z.index()].disk.vertex(first_term(ROUND).of(Z)).unwrap().vertex.clone();
        let rival = world.sign_with_copy(Vertex { parents: set([Z]), ..vertex }, b"rival");
        world.start(R);
        world.transmit(Z, set([R]), Message::Relay(rival));
        world.finish_without(Z)
    });
}

#[test]
fn a_member_sends_no_share_under_a_false_root() {
    assert_needs(Rule::CheckOwnShare, "sent a share that is not", |without_rule| {
        let mut scenario = Scenario { behaviour: Some(Behaviour::StolenKey), ..breakable(Z, without_rule) };
        scenario.breaking.has_false_shares = true;
        scenario.tuning.shares = Shares::Eager;
        crate::run(scenario, |_| ())
    });
}

/// The correct members' vertices fill each answer about a mismatch, ahead of the slot that has the rivals.
#[test]
fn large_vertices_hide_no_proof() {
    assert_needs(Rule::ListHeldInStall, "no loss", |without_rule| {
        let breaking =
            Breaking { deceived: set([R]), crashes_one_in: Some(1), honest_rounds: 20, ..Breaking::default() };
        let mut scenario = Scenario { breaking, behaviour: Some(Behaviour::StolenKey), ..breakable(Z, without_rule) };
        scenario.tuning.mempool_bytes = 1 << 30;
        let mut world = World::new(scenario);
        // Vertices grow only while transactions wait.
        for (member, nth) in [P, Q, R].into_iter().flat_map(|member| (0..400).map(move |nth| (member, nth))) {
            world.submit_bytes(member, &[member.0, nth].map(u16::to_le_bytes).as_flattened().repeat(25_000));
        }
        world.run(|_| ())
    });
}

/// Q alone sees Z's vote, and so has the higher floor. Z then gives it large vertices whose false edges lie just below
/// that floor. They fit into no DAG at P and R, and come first in Q's witness.
#[test]
fn a_witness_gets_through_although_it_begins_with_junk() {
    assert_needs(Rule::GrowAllowance, "no loss", |without_rule| {
        let mut scenario = Scenario { collection_depth_rounds: 6, ..breakable(Z, without_rule) };
        scenario.tuning.witness_bytes = 4 * 100_000;
        let mut world = World::new(scenario);
        world.filter(|_, _, message| drop_if(message.carried().is_some_and(|slot| slot.author == Z)));
        world.run_till(|world| world.has_signed(Q, ROUND));
        world.filter_with_leaders(set([Q]), |_, _, message| message.carried().is_some_and(|slot| slot.author == Z));
        world.run_for(6 * DELTA_US);
        assert!(world.member(Q).floor() > world.member(P).floor());

        world.network.filter = None;
        let false_edge = Edge { slot: world.member(P).floor().of(P), digest: Digest::default() };
        for round in ROUND - 3..ROUND {
            let model = world.hosts[Q.index()].disk.vertex(first_term(round).of(Q)).unwrap().vertex.clone();
            let vertex = Vertex { slot: first_term(round).of(Z), weak_edges: vec![false_edge], ..model };
            let junk = world.sign_with_copy(vertex, &[round as u8; 80_000]);
            world.transmit(Z, set([Q]), Message::Relay(junk));
        }
        world.filter_with_leaders(set([Q]), |from, _, message| from != Z && message.carried().is_some());
        world.run_for(DELTA_US);
        assert!(world.member(Q).digest(first_term(ROUND - 3).of(Z)).is_some());
        let rival = world.rival_of(first_term(ROUND - 2).of(Z));
        world.transmit(Z, set([Q]), Message::Relay(rival));
        world.run_to_step([P, Q, R], FreezeStep::Level);
        world.finish_without(Z)
    });
}

/// R builds on a rival, and catches up to a checkpoint with the other vertex. Its own votes then count for it alone.
#[test]
fn a_member_takes_no_checkpoint_over_a_rival() {
    assert_needs(Rule::NoCheckpointOverRival, "no loss", |without_rule| {
        let scenario = Scenario { checkpoint_interval_rounds: 4, duration_us: 3_000_000, ..breakable(Z, without_rule) };
        let mut world = World::new(scenario);
        let slot = first_term(ROUND).of(Z);
        let hides = move |to: MemberId, message: &Message| {
            message.carried() == Some(slot) && (to == R || !matches!(message, Message::Vertex(_)))
        };
        world.filter(move |_, to, message| drop_if(hides(to, message)));
        world.run_till(|world| world.hosts[Z.index()].disk.vertex(slot).is_some());
        world.network.filter = None;
        let rival = world.rival_of(slot);
        world.transmit(Z, set([R]), Message::Vertex(rival));
        world.filter(move |_, to, message| drop_if(hides(to, message)));
        world.run_for(30 * DELTA_US);
        world.crash(Z, true, |all| all);
        world.run_for(4 * DELTA_US);
        world.heal_and_finish()
    });
}
