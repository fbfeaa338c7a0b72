//! Every broadcast under both orders.

use rorqual_types::{Broadcast, MemberId, MemberSet, Order};

use super::quick;
use crate::comparison::{self, Latency, Setup};
use crate::scenario::Fault;
use crate::world::World;
use crate::{Behaviour, Design, Scenario, swarm};

/// Returns each broadcast under both orders, and also committees in which all but one, one, or no members have an
/// enclave.
pub fn designs(members: u16) -> impl Iterator<Item = Design> {
    let plain = Broadcast::ALL.map(|broadcast| (broadcast, MemberSet::EMPTY));
    let mixed = [members - 1, 1, 0].map(|first| (Broadcast::Rorqual, (first..members).map(MemberId).collect()));
    let both = |(broadcast, without_tee)| Order::ALL.map(|order| Design { broadcast, order, without_tee });
    plain.into_iter().chain(mixed).flat_map(both)
}

#[test]
fn each_design_orders_everything_with_real_cryptography() {
    for (members, design) in [1, 4].into_iter().flat_map(|size| designs(size).map(move |design| (size, design))) {
        let scenario = Scenario { design, has_cheap_signatures: false, duration_us: 300_000, ..quick(members.into()) };
        let report = crate::run(scenario, |_| ());
        assert!(report.safe && report.ordered == 30 * u64::from(members), "{design:?}: {report:?}");
    }
}

#[test]
fn no_behaviour_stops_any_design() {
    for (design, (name, behaviour)) in designs(4).flat_map(|design| Behaviour::NAMES.map(|named| (design, named))) {
        let scenario = Scenario { design, collection_depth_rounds: 8, duration_us: 1_000_000, ..quick(4) };
        if !behaviour.breaks_enclave() && (!behaviour.needs_enclave() || scenario.has_enclave(MemberId(0))) {
            let report = crate::run(scenario.with_faulty(1, behaviour), |_| ());
            assert!(report.safe && report.ordered == 400, "{design:?}, {name}: {report:?}");
        }
    }
}

#[test]
fn the_swarm_draws_every_design() {
    let drawn: Vec<_> = (0..400).map(|seed| swarm::scenario(seed, swarm::Pinned::default())).collect();
    for design in designs(4) {
        let is_like = |it: &&Scenario| {
            let enclaves = (0..it.weights.len() as u16).filter(|member| it.has_enclave(MemberId(*member))).count();
            let is_mixed = enclaves > 0 && enclaves < it.weights.len();
            (it.design.broadcast, it.design.order) == (design.broadcast, design.order)
                && is_mixed == (1..4).contains(&design.without_tee.len())
        };
        assert!(drawn.iter().filter(is_like).count() >= 10, "{design:?}");
    }
}

#[test]
fn bullshark_commits_through_its_fallback_while_every_steady_leader_is_delayed() {
    for design in designs(4).filter(|design| design.order == Order::Bullshark) {
        let scenario = Scenario { design, delays_leaders: true, duration_us: 30_000_000, load_tps: 40, ..quick(4) };
        let mut world = World::new(Scenario {
            has_cheap_signatures: design != Design { order: design.order, ..Design::default() },
            ..scenario
        });
        world.run_for(30_000_000);
        let log = &world.checks.agreement.log;
        // Only a wave's first round has a fallback leader, and here only the coin can choose the steady one.
        assert!(log.len() >= 5 && log.iter().all(|commit| commit.position.round % 4 == 1), "{design:?}: {log:?}");
        assert!(world.member(MemberId(0)).fallback_commits() * 2 > log.len() as u64, "{design:?}");
        let report = world.run(|_| ());
        assert!(report.safe && report.ordered == 1200, "{design:?}: {report:?}");
    }
}

#[test]
fn bullshark_goes_on_across_terms_and_from_a_checkpoint() {
    for design in designs(4).filter(|design| design.order == Order::Bullshark) {
        let member = MemberId(3);
        let faults = vec![
            (300_000, Fault::Crash { member, noticed: true }),
            (300_000, Fault::LoseDisk(member)),
            (1_500_000, Fault::Start(member)),
        ];
        let faulty = MemberSet::only(member);
        let duration_us = 4_000_000;
        let scenario = Scenario { design, faults, faulty, duration_us, ..quick(4) };
        let report =
            crate::run(Scenario { collection_depth_rounds: 4, checkpoint_interval_rounds: 2, ..scenario }, |_| ());
        assert!(report.safe && report.term > 0 && report.ordered == 1600, "{design:?}: {report:?}");
    }
}

#[test]
fn the_broadcasts_take_the_message_delays_that_the_docs_give() {
    let setup = Setup { members: 10, load_tps: 400, duration_us: 5_000_000, real_signatures: false };
    let times = Broadcast::ALL.map(|broadcast| {
        let row = comparison::measure(setup, broadcast).unwrap();
        let both = |latency: Latency| (latency.good, (latency.bad * 1000.0).round() / 1000.0);
        (row.certificate.map(both), both(row.payload), both(row.correct_vertex))
    });
    let [rorqual, pull, bracha, avid] = times;
    assert_eq!(rorqual, (Some((1.0, 2.0)), (1.0, 2.0), (1.0, 1.0)));
    assert_eq!(pull, (Some((2.0, 3.0)), (2.0, 5.0), (2.0, 3.0)));
    assert_eq!((bracha, avid), ((None, (2.0, 4.0), (2.0, 3.0)), (Some((2.0, 3.0)), (2.0, 3.0), (2.0, 2.0))));
}
