//! Changes of members. The swarm draws many more.

use rorqual_protocol::{Archive, Message};
use rorqual_types::MemberId;

use super::script::*;
use super::{quick, swarm_seed};
use crate::scenario::Fault;
use crate::scenario::PlannedChange;
use crate::world::World;
use crate::{Scenario, swarm};

/// Adds a fifth, then replaces the first with a heavier sixth.
fn changing() -> Scenario {
    let change = |at_us, seats: &[(u16, u16)]| PlannedChange {
        at_us,
        seats: seats.iter().map(|&(machine, weight)| (MemberId(machine), weight)).collect(),
    };
    let changes = vec![
        change(300_000, &[(0, 1), (1, 1), (2, 1), (3, 1), (4, 1)]),
        change(900_000, &[(5, 2), (1, 1), (2, 1), (3, 1), (4, 1)]),
    ];
    Scenario { changes, clock_skews_ms: vec![0; 6], seals_one_in: Some(3), ..quick(4) }
}

#[test]
fn nothing_plain_or_sealed_is_lost_if_all_crash_at_any_moment_of_a_change() {
    for at_us in (300_000..500_000).step_by(5_000) {
        let members = || (0..5).map(MemberId);
        let crashes = members().map(|member| (at_us, Fault::Crash { member, noticed: true }));
        let faults = crashes.chain(members().map(|member| (at_us + 50_000, Fault::Start(member)))).collect();
        let report = crate::run(Scenario { faults, ..changing() }, |_| ());
        assert!(report.safe && report.era == 2 && report.lost == 0 && report.ordered > 500, "{at_us}: {report:?}");
    }
}

#[test]
fn a_member_whose_stale_disk_is_of_an_earlier_era_receives_nothing_of_the_later() {
    for seed in [2605, 3025, 9381] {
        assert_eq!(swarm_seed(seed).err(), None, "seed {seed}");
    }
}

#[test]
fn the_swarm_resumes_after_broken_enclaves() {
    let seeds = (0..2000).filter(|seed| swarm::scenario(*seed, swarm::Pinned::default()).resumes).take(20);
    assert!(seeds.filter(|seed| swarm_seed(*seed).unwrap().era == 1).count() > 5);
}

#[test]
fn a_resumption_takes_back_no_commit_that_was_fetched() {
    let mut world = World::new(Scenario {
        tolerates_broken_enclaves: true,
        resumes: true,
        duration_us: 14_000_000,
        collection_depth_rounds: 8,
        checkpoint_interval_rounds: 4,
        ..scripted(None)
    });
    world.run_for(100_000);
    world.crash(P, true, |all| all);
    world.run_for(12_000_000);
    world.filter(|_, _, message| drop_if(matches!(message, Message::CommitsRequest { from: 100.., .. })));
    world.start(P);
    let stored = |world: &World| world.hosts[P.index()].disk.commit_count();
    world.run_till(|world| stored(world) > 50);
    world.run_for(5_000);
    world.crash(P, true, |all| all);
    let fetched = stored(&world);
    assert!(world.hosts[P.index()].disk.next_certificate(50).is_none());
    world.run_for(200_000);

    world.filter(|_, to, _| drop_if(to == P));
    world.resume(false);
    world.run_for(5_000);
    assert_eq!((world.era_at(P), stored(&world)), (1, fetched), "{:?}", world.checks.violations);
}
