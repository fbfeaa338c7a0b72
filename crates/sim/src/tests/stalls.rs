//! Ways in which one faulty member, or a few crashes, once stopped the chain or kept it busy.

use std::cell::Cell;
use std::rc::Rc;

use rorqual_protocol::message::{Echo, Status};
use rorqual_protocol::{Activity, Archive, Message, Record};
use rorqual_types::boundary::{KeyClaim, Mode, Platform};
use rorqual_types::limits::MAX_TERM;
use rorqual_types::{Digest, Edge, MemberId, MemberSet, Order, Payload, Position, Setting, Vertex};

use super::quick;
use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Delays, Design, Scenario};

fn bare(position: Position, author: MemberId) -> Vertex {
    Vertex {
        slot: position.of(author),
        timestamp_ms: 0,
        parents: MemberSet::EMPTY,
        parents_digest: Vertex::digest_parents(std::iter::empty()),
        weak_edges: Vec::new(),
        attachment: Vec::new(),
    }
}

fn status(frontier: Vec<Position>, wish: u32) -> Message {
    let output = Position::default();
    let certified_checkpoint = first_term(1 << 40);
    Message::Status(Status { wish, frontier, output, certified_commits: u64::MAX, certified_checkpoint })
}

impl World {
    /// Its links stay up, and the script speaks for it.
    fn take_over(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        host.member = None;
        host.deadline_us = u64::MAX;
        host.enclave_session += 1;
    }

    fn send_signed(&mut self, to: MemberSet, vertex: Vertex, payload: Payload) {
        let author = vertex.slot.author;
        let signed = self.hosts[author.index()].enclave.sign(&self.chain, self.now_us, vertex, payload).unwrap();
        self.transmit(author, to, Message::Vertex(signed));
    }

    fn work_per_round(&mut self) -> u64 {
        let before = (self.member(P).work(), self.member(P).output().round);
        self.run_for(2_000_000);
        (self.member(P).work() - before.0) / (self.member(P).output().round - before.1)
    }
}

/// P alone sees the vote that orders the change, and signs no more. Z's next vertex hides that vote from a status.
#[test]
fn a_change_completes_although_one_vote_for_it_is_hidden() {
    const ROUND: u64 = 20;
    let mut world = World::new(Scenario { changes: scripted_change(), ..scripted(None) });
    world.run_till(|world| world.has_signed(P, ROUND - 1));
    world.submit_change_to(P, world.chain.next_parameters());
    let anchor = first_term(ROUND).of(P);
    let vote = first_term(ROUND + 1).of(Z);
    let is_word_of_it =
        |from, message: &Message| [P, Z].contains(&from) && matches!(message, Message::Haves(_) | Message::Status(_));
    world.filter(move |from, to, message| match message.carried() {
        Some(slot) if slot == anchor && to == R => Delivery::Hold,
        Some(slot) if slot == vote => drop_if(to != P),
        Some(slot) => drop_if(slot.author == Z && slot.position > vote.position),
        None => drop_if(is_word_of_it(from, message)),
    });
    world.run_till(|world| world.has_signed(Z, ROUND + 1));
    world.run_for(1);
    world.take_over(Z);
    world.run_till(|world| world.has_signed(R, ROUND + 1));
    world.release(R);
    world.run_for(30_000);
    let parents = set([P, Q, R]);
    let digests = parents.iter().map(|it| world.member(Q).digest(vote.position.of(it)).unwrap());
    let decoy = Vertex { parents, parents_digest: Vertex::digest_parents(digests), ..bare(vote.position.next(), Z) };
    world.filter(move |from, _, message| drop_if(message.carried() == Some(vote) || is_word_of_it(from, message)));
    world.send_signed(set([P, Q, R]), decoy, Payload::default());
    world.run_for(60_000);
    world.crash(Z, true, |all| all);
    assert!(world.stored(P) > world.stored(Q) && world.member(Q).digest(vote).is_none());

    let report = world.heal_and_finish();
    assert!(report.safe && report.era == 1, "{report:?}");
}

#[test]
fn vertices_that_can_never_enter_the_dag_cost_later_rounds_almost_nothing() {
    let work = |term_and_first_round: Option<(u32, u64)>| {
        let mut world = World::new(Scenario { duration_us: 60_000_000, load_tps: 300, ..scripted(None) });
        world.run_for(200_000);
        world.hosts[Z.index()].enclave_session += 1;
        if let Some((term, first)) = term_and_first_round {
            world.certify_key_of_z(term);
            for round in first..first + 250 {
                let edge = |nth: u64| Edge { slot: first_term((1 << 30) + nth).of(P), digest: Digest::default() };
                let parents = set([P, Q, R]);
                let weak_edges = (0..512).map(edge).collect();
                world.send_signed(
                    set([P, Q, R]),
                    Vertex { parents, weak_edges, ..bare(Position::new(term, round), Z) },
                    Payload::default(),
                );
            }
        }
        world.crash(Z, true, |all| all);
        world.run_for(500_000);
        (world.work_per_round(), world.member(P).unproved_items())
    };
    let [(usual, few), (far_ahead, dropped), (next_term, parked)] = [None, Some((0, 1 << 40)), Some((1, 2))].map(work);
    assert!(dropped < few + 50 && parked > few + 200, "{few} {dropped} {parked}");
    assert!(far_ahead.max(next_term) < 3 * usual, "{usual} {far_ahead} {next_term}");
}

#[test]
fn one_peers_statuses_leave_room_to_pull_what_another_names() {
    let mut world = World::new(Scenario { duration_us: 60_000_000, ..scripted(None) });
    world.run_for(200_000);
    for nth in 0..70_000 {
        let frontier = vec![first_term((1 << 30) + nth), Position::default(), Position::default(), Position::default()];
        world.transmit(Z, set([P]), status(frontier, 0));
    }
    let named = first_term(world.member(P).output().round + 5).of(R);
    world.transmit(Q, set([P]), Message::Haves(vec![(named.position, set([R]))]));
    let is_pulled = Rc::new(Cell::new(false));
    let seen = Rc::clone(&is_pulled);
    world.filter(move |from, to, message| {
        seen.set(seen.get() || (from, to) == (P, Q) && *message == Message::Request(vec![named]));
        drop_if(to == P)
    });
    world.run_for(50_000);
    assert!(is_pulled.get() && world.member(P).unproved_items() < 1000, "{}", world.member(P).unproved_items());
}

#[test]
fn short_late_and_unasked_answers_delay_catching_up_by_a_bounded_time() {
    let time_us = |behaviour: Option<Behaviour>, absence_us| {
        let mut world = World::new(Scenario { behaviour, duration_us: 100_000_000, ..scripted(None) });
        world.run_for(100_000);
        world.crash(P, true, |all| all);
        world.run_for(absence_us);
        world.start(P);
        let began_us = world.now_us;
        while world.stored(P) + 5 < world.stored(Q) && world.now_us < began_us + 10_000_000 {
            let from = world.stored(P);
            let disk = &world.hosts[Z.index()].disk;
            if let Some(certificate) = disk.next_certificate(from).filter(|_| behaviour.is_some()) {
                let headers = (from..certificate.statement.commits).filter_map(|it| disk.header(it)).collect();
                world.transmit(Z, set([P]), Message::Headers { headers, certificate: Some(certificate) });
            }
            world.run_for(5_000);
        }
        world.now_us - began_us
    };
    for absence_us in [1_000_000, 6_000_000, 20_000_000] {
        let [usual_us, attacked_us] = [None, Some(Behaviour::ShortAnswers)].map(|it| time_us(it, absence_us));
        assert!(attacked_us < usual_us + 20 * 50_000, "{absence_us}: {usual_us} {attacked_us}");
    }
}

#[test]
fn a_leaders_crash_stops_commits_for_at_most_a_second_and_a_half_at_any_weights() {
    for weights in [vec![1; 4], vec![25; 4], vec![250; 4], vec![331, 333, 330, 1, 2, 3]] {
        for (order, noticed) in Order::ALL.into_iter().flat_map(|order| [(order, true), (order, false)]) {
            let mut world = World::new(Scenario {
                weights: weights.clone(),
                design: Design { order, ..Design::default() },
                delays: Delays::fixed(50_000),
                delta_us: 200_000,
                duration_us: 5_000_000,
                load_tps: 40,
                faulty: set([Q]),
                is_scripted: true,
                ..quick(weights.len())
            });
            world.run_for(1_000_000);
            world.run_till(|world| {
                world.member(P).first_anchor(first_term(world.member(P).view().round + 1)) == Some(Q)
            });
            world.crash(Q, noticed, |all| all);
            let report = world.run(|_| ());
            assert!(
                report.safe && report.longest_gap_ms.unwrap() <= 1500.0,
                "{weights:?} {order:?} {noticed}: {report:?}"
            );
        }
    }
}

/// P has recovered its disk in this term and echoes no key there, so Q's has one Echo too few.
#[test]
fn a_member_that_cannot_get_a_key_asks_for_a_term() {
    let mut world =
        World::new(Scenario { faulty: set([P]), duration_us: 20_000_000, load_tps: 50, is_scripted: true, ..quick(7) });
    world.run_for(200_000);
    [P, Q].into_iter().for_each(|member| world.crash(member, true, |all| all));
    world.inject(Fault::ReplaceEnclave(P));
    world.inject(Fault::LoseDisk(P));
    world.start(P);
    world.run_till(|world| world.member(P).view().activity == Activity::Signing);
    let term = world.member(P).view().term;
    [5, 6].into_iter().for_each(|member| world.crash(MemberId(member), true, |all| all));
    world.start(Q);
    world.run_for(1_000_000);
    assert_eq!(world.member(Q).view().activity, Activity::AwaitingKey);
    let before = world.stored(R);
    world.run_for(5_000_000);
    assert!(world.stored(R) > before + 50 && world.member(Q).view().term == term + 1);
}

#[test]
fn the_transactions_in_a_request_are_ordered_while_its_enclave_stays_down_or_hangs() {
    for noticed in [true, false] {
        let mut world = World::new(Scenario {
            faulty: MemberSet::EMPTY,
            losing_enclaves: set([P]),
            enclave_us: 1000,
            ..scripted(None)
        });
        world.run_for(300_000);
        let is_asking = |world: &World| {
            matches!(world.hosts[P.index()].queued.records().last(), Some(Record::Proposed(it)) if !it.payload.is_empty())
                || matches!(world.hosts[P.index()].disk.records.last(), Some(Record::Proposed(it)) if !it.payload.is_empty())
        };
        world.run_till(is_asking);
        world.inject(Fault::LoseEnclave { member: P, noticed });
        let report = world.run(|_| ());
        assert!(report.safe && report.ordered == 800, "{report:?}");
    }
}

impl World {
    fn certify_key_of_z(&mut self, term: u32) {
        let host = &self.hosts[Z.index()];
        let identity = self.chain.scheme().signer(&host.enclave.seed).identity();
        let claim = KeyClaim { member: Z, term, mode: Mode::Enclave { platform: Platform::Software, identity } };
        let echo = Echo { claim, signer: Z, signature: host.config.signer.sign(&self.chain.message(&claim)) };
        self.transmit(Z, set([P, Q, R]), Message::Key { echo, evidence: self.chain.message(&claim).0.to_vec() });
        self.run_for(30_000);
    }
}

#[test]
fn neither_a_vertex_of_the_next_term_nor_one_wish_for_the_last_ends_idleness() {
    let vertex = |world: &mut World| {
        world.certify_key_of_z(1);
        world.send_signed(set([P, Q, R]), bare(Position::new(1, 1), Z), Payload::from_transactions([b"x"]).unwrap());
        world.run_for(30_000);
        assert!(world.member(P).digest(Position::new(1, 1).of(Z)).is_some());
    };
    let wish = |world: &mut World| world.transmit(Z, set([P, Q, R]), status(vec![Position::default(); 4], MAX_TERM));
    for attack in [vertex, wish] {
        let mut world = World::new(Scenario { duration_us: 200_000, ..scripted(None) });
        world.run_for(2_000_000);
        attack(&mut world);
        world.crash(Z, true, |all| all);
        world.run_for(2_000_000);
        let before = world.hosts[P.index()].disk.records.len();
        world.run_for(5_000_000);
        assert_eq!(world.hosts[P.index()].disk.records.len(), before);
    }
}

#[test]
fn bullshark_goes_on_with_a_coin_whose_parts_are_false() {
    for false_parts in 1..=4 {
        let design = Design { order: Order::Bullshark, ..Design::default() };
        let scenario =
            Scenario { design, changes: scripted_change(), duration_us: 8_000_000, load_tps: 100, ..scripted(None) };
        let mut world = World::new(scenario);
        world.run_for(300_000);
        let mut parameters = world.chain.next_parameters();
        parameters.deal_coin(world.chain.scheme(), &[3; 32]).unwrap();
        let (dealer, mut parts) = parameters.coin_parts().map(|(dealer, parts)| (*dealer, parts.to_vec())).unwrap();
        parts[..false_parts].iter_mut().for_each(|part| part[0] ^= 1);
        parameters.set(Setting::CoinParts { dealer, parts });
        world.submit_change_to(P, parameters);
        world.run_for(1_000_000);
        world.crash(Z, true, |all| all);
        let report = world.run(|_| ());
        assert!(report.safe && report.era == 1 && report.longest_gap_ms.unwrap() < 500.0, "{false_parts}: {report:?}");
    }
}

#[test]
fn unasked_claims_of_pruning_do_not_slow_a_catch_up() {
    let took_ms = |is_attacked: bool| {
        let scenario = Scenario { duration_us: 60_000_000, load_tps: 250, transaction_bytes: 4096, ..scripted(None) };
        let scenario = Scenario { delays: Delays::fixed(50_000), delta_us: 200_000, ..scenario };
        let mut world = World::new(Scenario { collection_depth_rounds: 16, checkpoint_interval_rounds: 8, ..scenario });
        world.run_for(100_000);
        world.crash(P, true, |all| all);
        world.run_for(61_000_000);
        world.start(P);
        let began_us = world.now_us;
        while world.stored(P) < world.stored(Q) && world.now_us < began_us + 60_000_000 {
            if is_attacked {
                world.transmit(Z, set([P]), Message::Pruned { first_commit: 0 });
            }
            world.run_for(10_000);
        }
        (world.now_us - began_us) / 1000
    };
    let alone_ms = took_ms(false);
    let attacked_ms = took_ms(true);
    // One timeout of 5Δ is a faulty peer's due.
    assert!(attacked_ms <= alone_ms + 1000, "{alone_ms} ms alone, and {attacked_ms} ms under attack");
}

/// Seven members, of which 0 and 6 are faulty. R is cut off for 20 rounds.
#[test]
fn one_vertex_that_cannot_be_parked_does_not_stop_a_sync() {
    let first = MemberId(0);
    let second = MemberId(6);
    let commits = |fills_quota: bool| {
        let mut world = World::new(Scenario {
            faulty: set([first, second]),
            is_scripted: true,
            collection_depth_rounds: 32,
            duration_us: 100_000_000,
            load_tps: 100,
            ..quick(7)
        });
        let round = |world: &World, member| world.member(member).view().round;
        let bytes = |count: usize| Payload::from_transactions((0..count).map(|it| vec![it as u8; 60_000])).unwrap();
        let bare = |round| bare(first_term(round), first);
        world.run_till(|world| round(world, R) >= 40);
        world.take_over(first);
        world.run_till(|world| round(world, R) >= 85);
        world.filter(move |from, to, _| drop_if(from == R || (to == R && from != first)));
        world.run_for(30_000);
        let stuck = round(&world, R) + 2;
        // Vertices without parents stay parked.
        for junk in (stuck - 26..stuck).filter(|_| fills_quota) {
            world.send_signed(set([R]), bare(junk), bytes(18));
        }
        world.run_till(|world| round(world, Q) >= stuck + 20);

        // Its false edge lies below the others' floor, and above R's.
        let parents = set([1, 3, 4, 5, 6].map(MemberId));
        let digests = parents.iter().map(|it| world.member(Q).digest(first_term(stuck - 1).of(it)).unwrap());
        let parents_digest = Vertex::digest_parents(digests);
        let weak_edges = vec![Edge { slot: first_term(stuck - 20).of(Q), digest: Digest::default() }];
        world.send_signed(parents, Vertex { parents, parents_digest, weak_edges, ..bare(stuck) }, bytes(20));
        world.run_for(15_000);
        assert!(world.member(Q).digest(first_term(stuck).of(first)).is_some());
        [first, second].into_iter().for_each(|member| world.crash(member, true, |all| all));
        world.run_for(200_000);

        world.network.filter = None;
        let before = world.stored(Q);
        world.run_for(5_000_000);
        world.stored(Q) - before
    };
    assert!(commits(false) > 100);
    assert!(commits(true) > 100);
}
