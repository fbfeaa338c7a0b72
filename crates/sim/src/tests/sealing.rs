//! Every member opens the same. The openings check compares each commit that one shows with what clients sealed.

use rorqual_protocol::{Archive, Event, Message};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::envelope::{MARKER, Plaintexts};
use rorqual_types::{Digest, MemberId, MemberSet, Order};

use super::quick;
use super::script::*;
use crate::machine::VirtualEnclave;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Host;
use crate::{Behaviour, Design, Scenario, front_running};

fn idle(without_tee: MemberSet) -> World {
    let design = Design { without_tee, ..Design::default() };
    World::new(Scenario { design, load_tps: 0, faulty: MemberSet::EMPTY, ..scripted(None) })
}

/// Returns each member's plaintexts, over all that it shows.
fn opened(world: &World) -> Vec<Vec<Option<Vec<u8>>>> {
    let of = |(host, shown): (&Host, u64)| {
        let openings: Vec<_> = (0..shown).filter_map(|commit| host.disk.opening(commit)).collect();
        openings.iter().flat_map(|it| it.plaintexts.iter()).map(|it| it.map(Vec::from)).collect()
    };
    world.hosts.iter().zip(world.checks.agreement.shown.iter().map(|it| it.commits)).map(of).collect()
}

#[test]
fn what_does_not_open_is_void_at_every_member() {
    let mut world = idle(MemberSet::only(Z));
    world.submit_bytes(P, &[&MARKER[..], b"before there is a key"].concat());
    world.run_for(1_000_000);
    let sound = world.seal(b"sound").unwrap();
    for bytes in [&sound[..sound.len() - 1], &MARKER, &sound] {
        world.submit_bytes(Z, bytes);
    }
    world.run_for(1_000_000);
    assert_eq!(opened(&world), vec![vec![None, None, None, Some(b"sound".to_vec())]; 4]);
    assert!(world.heal_and_finish().safe);
}

#[test]
fn with_too_few_enclaves_there_is_no_key_and_the_log_goes_on() {
    let mut world = idle([R, Z].into_iter().collect());
    world.submit_bytes(P, &MARKER);
    world.run_for(2_000_000);
    assert_eq!((world.sealing_key(), opened(&world)), (None, vec![vec![None]; 4]));
}

#[test]
fn the_key_outlives_every_enclave_whenever_they_are_lost() {
    for steps in 0..40 {
        let mut world = idle(MemberSet::only(Z));
        world.run_for(1_000_000);
        let envelope = world.seal(b"kept").unwrap();
        world.submit_bytes(P, &envelope);
        world.run_till(|world| world.load.accepted == 1);
        for _ in 0..steps {
            world.step(1_200_000);
        }
        for member in [P, Q, R, Z] {
            world.inject(Fault::Crash { member, noticed: true });
            world.inject(Fault::ReplaceEnclave(member));
        }
        [P, Q, R, Z].into_iter().for_each(|member| world.start(member));
        world.run_for(5_000_000);
        assert_eq!(opened(&world), vec![vec![Some(b"kept".to_vec())]; 4], "after {steps} steps");
    }
}

#[test]
fn a_member_that_catches_up_gets_the_same_log_with_or_without_an_enclave() {
    for without_tee in [MemberSet::EMPTY, MemberSet::only(P)] {
        let design = Design { without_tee, ..Design::default() };
        let scenario = Scenario { design, seals_one_in: Some(3), faulty: MemberSet::EMPTY, ..scripted(None) };
        let mut world = World::new(Scenario { collection_depth_rounds: 8, checkpoint_interval_rounds: 4, ..scenario });
        world.run_for(300_000);
        world.crash(P, true, |all| all);
        world.inject(Fault::ReplaceEnclave(P));
        world.run_for(1_500_000);
        world.start(P);
        world.run_for(5_000_000);
        let opened = opened(&world);
        assert!(opened[0].len() > 150 && opened.iter().all(|it| *it == opened[0] && !it.contains(&None)));
    }
}

#[test]
fn a_commit_with_more_envelopes_than_one_request_takes_is_opened_whole() {
    let mut world = idle(MemberSet::only(Z));
    world.run_for(1_000_000);
    let plaintexts: Vec<_> = (0..700).map(|nth| format!("{nth}").into_bytes()).collect();
    for plaintext in &plaintexts {
        let envelope = world.seal(plaintext).unwrap();
        world.submit_bytes(P, &envelope);
    }
    world.run_for(1_000_000);
    assert_eq!(opened(&world), vec![plaintexts.into_iter().map(Some).collect::<Vec<_>>(); 4]);
    assert_eq!(world.checks.agreement.log.len(), 1);
}

/// Z has no enclave and prunes nothing. The others' openings reach it only once they have pruned the first.
#[test]
fn a_member_without_an_enclave_goes_on_past_openings_that_its_peers_have_pruned() {
    let design = Design { without_tee: MemberSet::only(Z), ..Design::default() };
    let scenario = Scenario { design, seals_one_in: Some(3), faulty: MemberSet::EMPTY, ..scripted(None) };
    let scenario = Scenario { kept_commits: Some(3), archives: MemberSet::only(Z), ..scenario };
    let mut world = World::new(Scenario { collection_depth_rounds: 8, checkpoint_interval_rounds: 4, ..scenario });
    world.filter(|_, _, message| drop_if(matches!(message, Message::Openings { .. })));
    world.run_for(1_500_000);
    assert!(world.checks.agreement.shown[Z.index()].commits < world.hosts[P.index()].disk.first_commit());
    let report = world.heal_and_finish();
    assert!(report.safe && report.lost == 0, "{report:?}");
}

#[test]
fn one_member_alone_cannot_vouch_for_an_opening() {
    let mut world = idle(MemberSet::only(Z));
    world.run_for(1_000_000);
    world.filter(|from, _, message| drop_if(from != P && matches!(message, Message::Openings { .. })));
    let envelope = world.seal(b"vouched").unwrap();
    world.submit_bytes(Z, &envelope);
    world.run_for(1_000_000);
    assert_eq!(opened(&world).iter().map(Vec::len).collect::<Vec<_>>(), [1, 1, 1, 0]);
    world.network.filter = None;
    world.run_for(2_000_000);
    assert_eq!(opened(&world)[3], [Some(b"vouched".to_vec())]);
}

#[test]
fn false_parts_and_openings_mislead_nobody() {
    for order in [Order::Pipelined, Order::Bullshark] {
        let design = Design { order, without_tee: [5, 6].map(MemberId).into_iter().collect(), ..Design::default() };
        let scenario = Scenario { design, seals_one_in: Some(1), load_tps: 100, ..quick(7) };
        let report = crate::run(scenario.with_faulty(2, Behaviour::Forge), |_| ());
        assert!(report.safe && report.ordered == 200, "{report:?}");
    }
}

#[test]
fn sealing_adds_one_delay() {
    let mean_ms = |seals_one_in| {
        let scenario = Scenario { seals_one_in, load_tps: 100, has_cheap_signatures: true, ..Scenario::new(10) };
        let report = crate::run(scenario, |_| ());
        assert!(report.safe && report.ordered == 1000, "{report:?}");
        report.latency_ms.mean.unwrap()
    };
    let added_ms = mean_ms(Some(1)) - mean_ms(None);
    assert!((40.0..=60.0).contains(&added_ms), "{added_ms}");
}

#[test]
fn a_front_runner_always_wins_against_plain_orders_and_by_chance_against_sealed_ones() {
    assert_eq!(front_running::wins(20, false, 0), 20);
    // Three standard deviations.
    let wins = front_running::wins(100, true, 0);
    assert!((35..=65).contains(&wins), "{wins}");
}

#[test]
fn an_answer_to_another_request_is_not_taken() {
    let mut world = idle(MemberSet::EMPTY);
    world.run_for(1_000_000);
    world.hosts[0].enclave_us = 5_000;
    let envelope = world.seal(b"true").unwrap();
    world.submit_bytes(Q, &envelope);
    let plaintexts: Plaintexts = [Some(b"false")].into_iter().collect();
    for _ in 0..200 {
        world.give_event(
            P,
            Event::Enclave(Response::Unsealed { batch: Digest::default(), plaintexts: plaintexts.clone() }),
        );
        world.run_for(1_000);
    }
    assert_eq!(opened(&world), vec![vec![Some(b"true".to_vec())]; 4]);
}

#[test]
fn a_member_far_behind_with_opening_refuses_more_envelopes_and_takes_plain_ones() {
    let mut world = idle(MemberSet::only(Z));
    world.run_for(1_000_000);
    world.filter(|_, _, message| drop_if(matches!(message, Message::Openings { .. })));
    for nth in 0..100 {
        let envelope = world.seal(&[nth]).unwrap();
        world.submit_bytes(Z, &envelope);
        world.run_for(50_000);
    }
    let accepted = world.load.accepted;
    assert!((64..70).contains(&accepted), "{accepted}");
    world.submit_bytes(Z, b"plain");
    assert_eq!(world.heal_and_finish().ordered, accepted + 1);
}

#[test]
fn a_dealing_that_a_host_has_made_is_never_chosen() {
    let mut world = idle(MemberSet::EMPTY);
    let chain = world.chain.clone();
    let host = world.hosts[0].config.signer.clone();
    // An enclave whose seed the host knows.
    let mut own = VirtualEnclave::from_seed(&chain, [7; 32]);
    own.handle(0, &Request::Attach { genesis: chain.genesis().clone(), member: P });
    let Response::Dealt(mut signed) = own.handle(0, &Request::Deal) else { panic!() };
    signed.signature = host.sign(&chain.message(&signed.dealing));
    world.correct.remove(P);
    while world.now_us < 100_000 {
        world.give_event(P, Event::Enclave(Response::Dealt(signed.clone())));
        world.run_for(1_000);
    }
    world.run_for(5_000_000);
    assert!(world.sealing_key().is_some_and(|key| key != signed.dealing.key));
}
