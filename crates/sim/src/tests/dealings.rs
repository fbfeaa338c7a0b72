//! Q has broken its enclave, and its dealing of the sealing key is the first to be ordered.

use rorqual_protocol::{Activity, Archive, Halt, Message, ResumptionError};
use rorqual_types::boundary::Response;
use rorqual_types::dealing::Dealing;
use rorqual_types::envelope::MARKER;
use rorqual_types::{MemberId, Rules};

use super::script::*;
use crate::behaviours::{Adversary, Context};
use crate::scenario::Fault;
use crate::scenario::PlannedChange;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Design, Scenario};

/// It falsifies its dealing of one era.
struct Dealer(u32, fn(&mut Dealing));

impl Adversary for Dealer {
    fn answer_for_enclave(&mut self, context: &mut Context, response: &mut Response) {
        let chain = &context.config.chain;
        if let (Response::Dealt(signed), true) = (response, chain.era() == self.0) {
            self.1(&mut signed.dealing);
            let seed =
                (0..self.0).fold(context.enclave.seed, |seed, _| blake3::derive_key("rorqual v1 next era", &seed));
            signed.signature = chain.scheme().signer(&seed).sign(&chain.message(&signed.dealing));
        }
    }
}

fn with_dealer(rules: Rules, dealer: Dealer, adjust: impl FnOnce(Scenario) -> Scenario) -> World {
    let mut world = World::new(adjust(Scenario {
        rules,
        faulty: set([Q]),
        load_tps: 100,
        duration_us: 6_000_000,
        ..scripted(None)
    }));
    world.hosts[Q.index()].adversary = Some(Box::new(dealer));
    world
}

fn resumable(scenario: Scenario) -> Scenario {
    Scenario { resumes: true, tolerates_broken_enclaves: true, ..scenario }
}

fn plaintexts(world: &World, member: MemberId) -> Vec<Option<Vec<u8>>> {
    let disk = &world.hosts[member.index()].disk;
    let openings: Vec<_> = (0..world.shown(member)).filter_map(|commit| disk.opening(commit)).collect();
    openings.iter().flat_map(|opening| opening.plaintexts.iter()).map(|it| it.map(Vec::from)).collect()
}

fn junk_envelope() -> Vec<u8> {
    [&MARKER[..], &[7; 60]].concat()
}

fn false_parts(dealing: &mut Dealing) {
    dealing.parts.iter_mut().for_each(|part| part.masked[0] ^= 1);
}

#[test]
fn a_dealing_that_is_false_anywhere_is_passed_over_and_stops_no_log() {
    for seed in 0..20 {
        let design = Design { without_tee: set([MemberId(4)]), ..Design::default() };
        let scenario =
            Scenario { seed, design, weights: vec![1; 5], clock_skews_ms: vec![0; 5], load_tps: 100, ..scripted(None) };
        let mut world = World::new(Scenario { faulty: set([Q]), behaviour: Some(Behaviour::FalseDealing), ..scenario });
        world.submit_bytes(P, &junk_envelope());
        world.run_for(2_000_000);
        let envelope = world.seal(b"buy 10").unwrap();
        world.submit_bytes(P, &envelope);
        world.run_for(1_000_000);
        for member in world.correct.iter() {
            assert_eq!(plaintexts(&world, member), [None, Some(b"buy 10".to_vec())], "seed {seed}");
        }
    }
}

/// Only R's own part is false, so the other three could approve it on theirs alone.
#[test]
fn a_dealing_with_one_false_part_is_not_chosen() {
    let key = |falsify| {
        let mut world = with_dealer(Rules::NEWEST, Dealer(0, falsify), |it| it);
        world.run_for(2_000_000);
        world.sealing_key().unwrap()
    };
    assert_ne!(key(|dealing| dealing.parts[R.index()].masked[0] ^= 1), key(|_| ()));
}

#[test]
fn a_resumption_drops_a_key_that_has_frozen_the_log_under_rules_1() {
    let mut world = with_dealer(Rules::V1, Dealer(0, false_parts), resumable);
    world.run_for(500_000);
    world.submit_bytes(P, &junk_envelope());
    world.run_for(1_500_000);
    assert!(world.shown(P) + 50 < world.stored(P));

    world.resume(true);
    world.load.sealing_key = None;
    world.run_for(1_000_000);
    let envelope = world.seal(b"buy 10").unwrap();
    world.submit_bytes(P, &envelope);
    world.run_for(1_000_000);
    for member in [P, R, Z] {
        assert_eq!(plaintexts(&world, member), [None, Some(b"buy 10".to_vec())]);
    }
    assert_eq!(world.run(|_| ()).violations, [""; 0]);
}

#[test]
fn what_was_opened_before_a_key_is_dropped_stays_open_at_a_member_that_was_behind() {
    let mut world = with_dealer(Rules::NEWEST, Dealer(0, |_| ()), resumable);
    world.run_for(500_000);
    world.inject(Fault::ReplaceEnclave(P));
    world.filter(|_, to, it| drop_if(to == P && matches!(it, Message::Openings { .. } | Message::Part { .. })));
    let envelope = world.seal(b"buy 10").unwrap();
    world.submit_bytes(R, &envelope);
    world.run_for(1_000_000);
    assert_eq!([P, R].map(|member| plaintexts(&world, member).len()), [0, 1]);

    // P proposes first, and the others refuse to void what they have opened.
    world.resume(true);
    world.network.filter = None;
    world.run_for(1_000_000);
    assert!(world.eras.latest().chain.genesis().void_from().is_some());
    assert_eq!(
        [P, R].map(|member| plaintexts(&world, member)),
        [[Some(b"buy 10".to_vec())], [Some(b"buy 10".to_vec())]]
    );
}

/// P is down while an envelope is opened, and comes back in the next era with only that era's parts to go by.
#[test]
fn false_earlier_keys_make_no_member_open_differently() {
    for rules in Rules::ALL {
        let dealer = Dealer(1, |dealing| dealing.parts[4].masked[5] ^= 1);
        let mut world = with_dealer(rules, dealer, |it| Scenario { changes: scripted_change(), ..it });
        world.run_for(400_000);
        world.crash(P, true, |all| all);
        let envelope = world.seal(b"buy 10").unwrap();
        world.submit_bytes(R, &envelope);
        world.run_for(600_000);
        world.submit_change_to(R, world.chain.next_parameters());
        world.run_for(1_400_000);
        let is_slow = |it: &Message| matches!(it, Message::Openings { .. } | Message::InheritedPart { .. });
        world.filter(move |_, to, message| if to == P && is_slow(message) { Delivery::Hold } else { Delivery::Pass });
        world.start(P);
        world.run_for(1_000_000);
        world.network.filter = None;
        world.release(P);
        world.run_for(1_000_000);
        assert_eq!(world.era_at(P), 1);
        for member in [P, R, Z] {
            assert_eq!(plaintexts(&world, member), [Some(b"buy 10".to_vec())], "{rules:?}");
        }
    }
}

/// P is down from era 0 to era 2. Only era 2 has rules 2, so its checks pass the false copy that era 1 has dealt.
#[test]
fn a_false_copy_of_a_key_under_rules_1_misleads_nobody_two_eras_later() {
    let second = PlannedChange { at_us: 4_000_000, ..scripted_change().remove(0) };
    let changes = scripted_change().into_iter().chain([second]).collect();
    let dealer = Dealer(1, |dealing| dealing.parts[4].masked[5] ^= 1);
    let mut world = with_dealer(Rules::V1, dealer, |it| Scenario { changes, ..it });
    world.run_for(400_000);
    world.crash(P, true, |all| all);
    let envelope = world.seal(b"buy 10").unwrap();
    world.submit_bytes(R, &envelope);
    world.run_for(600_000);
    [R, Z].into_iter().for_each(|it| world.hosts[it.index()].enclave_us = 5_000);
    world.submit_change_to(R, world.chain.next_parameters());
    world.run_for(5_000_000);
    world.filter(|_, to, message| drop_if(to == P && matches!(message, Message::Openings { .. })));
    world.start(P);
    world.run_for(3_000_000);
    world.network.filter = None;
    world.run_for(1_000_000);
    assert_eq!((world.era_at(P), plaintexts(&world, P)), (2, vec![Some(b"buy 10".to_vec())]));
}

/// The other members have new enclaves, whose parts are lost.
#[test]
fn a_key_is_dropped_only_from_where_enough_have_opened_and_a_member_that_is_further_halts() {
    let mut world = World::new(resumable(Scenario { load_tps: 0, faulty: set([P]), ..scripted(None) }));
    world.run_for(1_000_000);
    let envelope = world.seal(b"buy 10").unwrap();
    world.filter(|_, _, message| drop_if(matches!(message, Message::Part { .. })));
    [Q, R, Z].into_iter().for_each(|member| world.inject(Fault::ReplaceEnclave(member)));
    world.run_for(3_000_000);
    world.submit_bytes(P, &envelope);
    world.run_for(1_000_000);
    assert_eq!([P, Q, R, Z].map(|it| plaintexts(&world, it).len()), [1, 0, 0, 0]);

    let recover = |it: MemberId| {
        let host = &world.hosts[it.index()];
        (host.disk.recover(host.config.clone(), host.now(world.now_us)), &host.disk)
    };
    let refusal = |proposer, signer| {
        let ((proposer, own_disk), (signer, disk)) = (recover(proposer), recover(signer));
        let proposed = proposer.propose_resumption(own_disk, world.chain.next_parameters(), true).unwrap();
        signer.sign_resumption(disk, &proposed, set([P])).err()
    };
    assert_eq!([refusal(P, Q), refusal(Q, P)], [Some(ResumptionError::Unconfirmed), Some(ResumptionError::Opened(0))]);

    world.resume_with(set([P, Q, R, Z]), true);
    world.run_for(1_000_000);
    assert_eq!([Q, R, Z].map(|it| plaintexts(&world, it)), [[None], [None], [None]]);
    assert!(matches!(world.member(P).view().activity, Activity::Halted(Halt::Diverged { .. })));
}

/// For 300 ms, P's requests to its enclave are dropped while the link stays up. Z is down.
#[test]
fn a_dropped_check_is_made_again() {
    let mut world = World::new(Scenario { load_tps: 0, ..scripted(None) });
    world.crash(Z, true, |all| all);
    world.filter(
        |_, to, it| {
            if to == P && matches!(it, Message::CandidatePart { .. }) { Delivery::Hold } else { Delivery::Pass }
        },
    );
    world.run_for(3_000_000);
    world.network.filter = None;
    world.hosts[P.index()].is_enclave_down = true;
    world.release(P);
    world.run_for(300_000);
    world.hosts[P.index()].is_enclave_down = false;
    world.submit_bytes(Q, b"plain");
    world.run_for(20_000_000);
    assert!(world.sealing_key().is_some());
}
