//! Every member stores the proof of each opening. A run does not drain until each has, and each proof is checked.

use std::cell::Cell;
use std::rc::Rc;

use rorqual_protocol::{Archive, Message};
use rorqual_types::envelope::{MARKER, Plaintexts};
use rorqual_types::{Broadcast, MemberId, MemberSet};

use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Design, Scenario};

fn correct(scenario: Scenario) -> Scenario {
    Scenario { faulty: MemberSet::EMPTY, write_us: 300, ..scenario }
}

fn proves_void(world: &World, member: MemberId) -> bool {
    let void: Plaintexts = [None::<&[u8]>].into_iter().collect();
    world.hosts[member.index()].disk.opening_proof(0).is_some_and(|proof| proof.proves(&world.chain, 0, &void))
}

#[test]
fn a_void_envelope_is_proved_under_every_broadcast_whenever_all_members_crash() {
    for (steps, broadcast) in (0..120).zip(Broadcast::ALL.into_iter().cycle()) {
        let design = Design { broadcast, ..Design::default() };
        let mut world = World::new(correct(Scenario { seed: steps, design, load_tps: 0, ..scripted(None) }));
        world.submit_bytes(P, &MARKER);
        world.run_till(|world| world.stored(P) == 1);
        for _ in 0..steps / 4 {
            world.step(u64::MAX);
        }
        [P, Q, R, Z].into_iter().for_each(|member| world.inject(Fault::Crash { member, noticed: true }));
        [P, Q, R].into_iter().for_each(|member| world.start(member));
        world.run_till(|world| [P, Q, R].into_iter().all(|member| proves_void(world, member)));
    }
}

#[test]
fn a_member_proves_nothing_alone_and_asks_again_for_more_vouchers_than_it_keeps() {
    let scenario = Scenario { seals_one_in: Some(1), duration_us: 12_000_000, load_tps: 200, ..scripted(None) };
    let mut world = World::new(correct(scenario));
    world.filter(|_, to, message| drop_if(to == P && matches!(message, Message::Vouchers { .. })));
    world.run_for(12_000_000);
    assert!(world.shown(P) > 1100, "{}", world.shown(P));
    assert!((0..world.shown(P)).all(|commit| world.hosts[P.index()].disk.opening_proof(commit).is_none()));
    let report = world.heal_and_finish();
    assert!(report.safe, "{report:?}");
}

/// P and Z prune nothing. Q and R have pruned, and answer Z first. With Z they are a quorum.
#[test]
fn a_proof_is_not_given_up_while_a_linked_peer_may_still_vouch() {
    let scenario = Scenario { seals_one_in: Some(1), kept_commits: Some(3), ..scripted(None) };
    let mut world = World::new(correct(Scenario { archives: set([P, Z]), duration_us: 1_000_000, ..scenario }));
    world.filter(|_, to, message| drop_if(to == Z && matches!(message, Message::Vouchers { .. })));
    world.run_for(1_100_000);
    world.filter(|from, to, message| drop_if((from, to) == (P, Z) && matches!(message, Message::Vouchers { .. })));
    world.run_for(300_000);
    world.network.filter = None;
    world.run_for(2_000_000);
    let disk = &world.hosts[Z.index()].disk;
    assert!(disk.opening(5).is_some());
    assert!((0..disk.commit_count()).all(|it| disk.opening(it).is_some() == disk.opening_proof(it).is_some()));
}

#[test]
fn a_proof_is_not_given_up_while_the_peer_that_can_vouch_restarts() {
    let scenario = Scenario { seals_one_in: Some(1), kept_commits: Some(3), ..scripted(None) };
    let mut world = World::new(correct(Scenario { archives: set([P, Z]), duration_us: 1_000_000, ..scenario }));
    world.filter(|_, to, message| drop_if(to == Z && matches!(message, Message::Vouchers { .. })));
    world.run_for(1_100_000);
    world.inject(Fault::Crash { member: P, noticed: true });
    world.network.filter = None;
    world.run_for(300_000);
    world.start(P);
    world.run_for(2_000_000);
    let disk = &world.hosts[Z.index()].disk;
    assert!(disk.opening(5).is_some());
    assert!((0..disk.commit_count()).all(|it| disk.opening(it).is_some() == disk.opening_proof(it).is_some()));
}

/// Z reads its own openings from its store a batch at a time, and no peer has kept them.
#[test]
fn a_silent_member_is_waited_for_once_and_not_for_each_batch() {
    let scenario = Scenario { seals_one_in: Some(1), duration_us: 12_000_000, load_tps: 200, ..scripted(None) };
    let mut world = World::new(correct(Scenario { archives: MemberSet::only(Z), kept_commits: Some(20), ..scenario }));
    world.filter(|_, to, message| drop_if(to == Z && matches!(message, Message::Vouchers { .. })));
    world.run_for(12_100_000);
    world.inject(Fault::Crash { member: Z, noticed: true });
    world.start(Z);
    world.filter(|from, _, message| drop_if(from == P && matches!(message, Message::Vouchers { .. })));
    world.run_for(40 * world.scenario.delta_us);
    let disk = &world.hosts[Z.index()].disk;
    assert!(disk.commit_count() > 1100 && disk.opening_proof(5).is_none());
    assert!(disk.opening_proof(disk.commit_count() - 1).is_some());
}

#[test]
fn a_flood_of_requests_for_vouchers_gets_one_answer_each_delta() {
    let mut world = World::new(correct(Scenario { seals_one_in: Some(1), duration_us: 500_000, ..scripted(None) }));
    world.run_for(2_000_000);
    let answers = Rc::new(Cell::new(0));
    let counted = Rc::clone(&answers);
    world.filter(move |_, _, message| {
        counted.set(counted.get() + u64::from(matches!(message, Message::Vouchers { .. })));
        Delivery::Pass
    });
    for _ in 0..500 {
        world.transmit(Z, MemberSet::only(P), Message::VouchersRequest { from: 0 });
        world.run_for(1_000);
    }
    assert_eq!(answers.get(), 500_000 / world.scenario.delta_us);
}

/// Z prunes nothing. The others have pruned the first openings by the time that their vouchers reach it, and one stays
/// silent.
#[test]
fn openings_that_too_few_members_keep_do_not_hold_up_later_proofs() {
    let scenario = Scenario { seals_one_in: Some(1), kept_commits: Some(20), ..scripted(None) };
    let mut world = World::new(correct(Scenario { archives: MemberSet::only(Z), ..scenario }));
    world.filter(|_, to, message| drop_if(to == Z && matches!(message, Message::Vouchers { .. })));
    world.run_for(1_000_000);
    world.filter(|from, _, message| drop_if(from == P && matches!(message, Message::Vouchers { .. })));
    world.run_for(3_000_000);
    let disk = &world.hosts[Z.index()].disk;
    assert!(disk.opening(5).is_some() && disk.opening_proof(5).is_none());
    assert!(disk.opening_proof(disk.commit_count() - 1).is_some());
}
