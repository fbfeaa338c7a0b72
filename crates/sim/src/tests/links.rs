//! Uplinks with a rate, and members that are slow. Links take 50 ms, and a transaction has 2,000 bytes.

use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet, Payload};

use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Delays, Report, Scenario};

/// Four uplinks of 20 Mbit/s can broadcast this many transactions a second.
const LIMIT_TPS: u64 = 1600;

fn limited(load_tps: u64) -> Scenario {
    Scenario {
        load_tps,
        transaction_bytes: 2000,
        duration_us: 15_000_000,
        uplinks_bits_per_s: vec![20_000_000],
        has_cheap_signatures: true,
        ..Scenario::new(4)
    }
}

fn run(scenario: Scenario) -> Report {
    finish(World::new(scenario))
}

fn finish(world: World) -> Report {
    let report = world.run(|_| ());
    assert!(report.safe && report.lost == 0, "{report:?}");
    report
}

fn mean_ms(report: &Report) -> f64 {
    report.latency_ms.mean.unwrap()
}

#[test]
fn a_half_full_link_adds_almost_nothing() {
    let report = run(limited(LIMIT_TPS / 2));
    assert_eq!(report.accepted, 15 * LIMIT_TPS / 2);
    assert!(report.round_ms.unwrap() < 55.0 && mean_ms(&report) < 140.0, "{report:?}");
}

#[test]
fn a_full_link_stretches_no_round_and_what_it_cannot_carry_is_refused() {
    let report = run(limited(2 * LIMIT_TPS));
    assert!(report.round_ms.unwrap() < 62.5 && report.latency_ms.p99.unwrap() < 2000.0, "{report:?}");
    assert!((12 * LIMIT_TPS..18 * LIMIT_TPS).contains(&report.accepted), "{report:?}");
    assert!(report.wire_bytes_per_ordered_byte.unwrap() < 3.3 && report.flagged.is_empty(), "{report:?}");
}

#[test]
fn a_transaction_that_takes_a_second_to_leave_stretches_no_round() {
    let mut world = World::new(limited(100));
    world.run_for(5_000_000);
    world.submit_bytes(P, &[7; 1 << 20]);
    let before = world.member(Q).output().round;
    world.run_for(2_000_000);
    assert!(world.member(Q).output().round - before >= 2000 / 70, "{before} {}", world.member(Q).output());
    finish(world);
}

#[test]
fn jitter_is_not_taken_for_a_queue() {
    let delays = Delays::Between { least_us: 50_000, most_us: 100_000 };
    let report = run(Scenario { delays, ..limited(2 * LIMIT_TPS) });
    assert!(report.accepted > 15 * LIMIT_TPS * 7 / 10 && report.latency_ms.p99.unwrap() < 2500.0, "{report:?}");
}

#[test]
fn one_weak_uplink_does_not_slow_the_others() {
    let loaded = [P, Q, R, Z, Q, R, Z, Q, R, Z, Q, R, Z].into();
    let report = run(Scenario { uplinks_bits_per_s: vec![5_000_000, 20_000_000], loaded, ..limited(650) });
    assert!(report.accepted == 15 * 650 && mean_ms(&report) < 160.0, "{report:?}");
}

/// P is offered half as much again as it can broadcast.
fn lopsided() -> Scenario {
    Scenario { loaded: vec![P], ..limited(LIMIT_TPS * 3 / 8) }
}

#[test]
fn surplus_goes_to_members_with_room() {
    let report = run(lopsided());
    assert!(report.accepted == 15 * LIMIT_TPS * 3 / 8 && mean_ms(&report) < 300.0, "{report:?}");
}

#[test]
fn surplus_that_a_peer_swallows_is_taken_back_and_that_peer_gets_little_more() {
    let mut world = World::new(Scenario { faulty: MemberSet::only(Z), ..lopsided() });
    world.filter(|_, to, message| drop_if(to == Z && matches!(message, Message::Handover(_))));
    let report = finish(world);
    assert!(report.latency_ms.p50.unwrap() < 300.0 && report.latency_ms.p99.unwrap() > 1000.0, "{report:?}");
}

#[test]
fn junk_handovers_leave_a_member_its_own_clients_and_the_others_surplus() {
    for (junk_bytes, count) in [(2000, 200), (1 << 20, 1)] {
        let mut world = World::new(Scenario { faulty: MemberSet::only(Z), is_scripted: true, ..limited(600) });
        // The junk is to cost its sender nothing.
        world.hosts[Z.index()].sender = None;
        for nth in 0..30u64 {
            let junk =
                |to: MemberId, index: u64| [vec![to.0 as u8; junk_bytes - 8], (nth << 32 | index).to_be_bytes().into()];
            for to in [P, Q, R] {
                let payload = Payload::from_transactions((0..count).map(|index| junk(to, index).concat())).unwrap();
                world.transmit(Z, MemberSet::only(to), Message::Handover(payload));
            }
            world.run_for(500_000);
        }
        let report = world.metrics.report(world.correct);
        assert!(world.load.accepted > 15 * 600 * 9 / 10 && report.latency_ms.p50.unwrap() < 200.0, "{report:?}");
    }
}

#[test]
fn a_stalled_member_refuses_nothing_that_its_mempool_has_room_for() {
    let mut world = World::new(limited(2 * LIMIT_TPS));
    world.run_for(3_000_000);
    assert!(world.load.accepted < 3 * 2 * LIMIT_TPS * 9 / 10);
    world.filter(|_, _, _| Delivery::Drop);
    world.run_for(3_000_000);
    let before = world.load.accepted;
    world.run_for(1_000_000);
    assert_eq!(world.load.accepted - before, 2 * LIMIT_TPS);
}

#[test]
fn a_member_that_catches_up_does_not_push_the_others_over() {
    let faults = vec![(1_000_000, Fault::Crash { member: Z, noticed: true }), (6_000_000, Fault::Start(Z))];
    let mut world = World::new(Scenario { faults, loaded: vec![P, Q, R], faulty: MemberSet::only(Z), ..limited(600) });
    world.run_for(15_000_000);
    assert!(world.member(Z).output().plus(5) >= world.member(P).output());
    let report = finish(world);
    assert!(report.accepted == 15 * 600 && report.latency_ms.p99.unwrap() < 400.0, "{report:?}");
}

fn unlimited(members: usize) -> Scenario {
    Scenario { load_tps: 100, duration_us: 20_000_000, has_cheap_signatures: true, ..Scenario::new(members) }
}

#[test]
fn members_that_are_late_by_any_time_cost_at_most_a_quarter_more_than_dead_ones() {
    for (members, faulty) in [(4, 1), (10, 3)] {
        let dead_ms = mean_ms(&run(unlimited(members).with_faulty(faulty, Behaviour::Crash)));
        for slow_by_us in [None, Some(10_000), Some(20_000), Some(45_000), Some(95_000), Some(290_000)] {
            let report = run(Scenario { slow_by_us, ..unlimited(members) }.with_faulty(faulty, Behaviour::Slow));
            assert!(mean_ms(&report) <= 1.25 * dead_ms, "{members}, {slow_by_us:?}, {dead_ms}: {report:?}");
        }
    }
}

#[test]
fn a_slow_disk_costs_the_others_at_most_a_quarter_more_than_a_dead_member() {
    let near = || Scenario {
        delays: Delays::fixed(1000),
        write_us: 500,
        duration_us: 5_000_000,
        load_tps: 1000,
        ..unlimited(4)
    };
    let dead_ms = mean_ms(&run(near().with_faulty(1, Behaviour::Crash)));
    let mut world = World::new(Scenario { faulty: MemberSet::only(P), ..near() });
    world.hosts[P.index()].write_us += 15_000;
    let report = finish(world);
    assert!(mean_ms(&report) <= 1.25 * dead_ms, "{dead_ms}: {report:?}");
}

#[test]
fn small_vertices_cost_no_more_than_large_ones() {
    let bytes = |transaction_bytes| {
        let scenario = Scenario { transaction_bytes, load_tps: 320, duration_us: 2_000_000, ..unlimited(16) };
        run(scenario).wire_bytes_per_vertex.unwrap()
    };
    assert!(bytes(64) < bytes(512));
}

#[test]
fn a_request_to_an_enclave_that_ends_with_its_host_needs_no_sync() {
    let round_ms = |enclaves_end_with_hosts| {
        let scenario = Scenario { write_us: 5000, duration_us: 3_000_000, load_tps: 4, ..unlimited(4) };
        run(Scenario { enclaves_end_with_hosts, ..scenario }).round_ms.unwrap()
    };
    let [one_sync_ms, two_syncs_ms] = [true, false].map(round_ms);
    assert!(one_sync_ms < 60.0 && two_syncs_ms >= one_sync_ms + 5.0, "{one_sync_ms} {two_syncs_ms}");
}
