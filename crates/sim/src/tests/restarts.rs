//! Members that stop at the worst moment, stay down for long, or come back with less than they had.

use rorqual_protocol::{Activity, Archive};
use rorqual_types::MemberSet;

use super::quick;
use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::{Delays, Scenario};

/// The signing check sees any second vertex, Echo or commit signature.
#[test]
fn a_member_killed_at_any_step_never_signs_twice() {
    for (steps, replaces_enclave) in (0..150).flat_map(|steps| [(steps, false), (steps, true)]) {
        let scenario = Scenario {
            write_us: 300,
            enclave_us: 200,
            duration_us: 100_000,
            faulty: MemberSet::EMPTY,
            ..scripted(None)
        };
        let mut world = World::new(Scenario { seed: steps, ..scenario });
        for _ in 0..steps {
            world.step(u64::MAX);
        }
        world.inject(Fault::Crash { member: P, noticed: true });
        if replaces_enclave {
            world.inject(Fault::ReplaceEnclave(P));
        }
        world.start(P);
        let report = world.heal_and_finish();
        assert!(report.safe && (replaces_enclave || report.term == 0), "after {steps} steps: {report:?}");
    }
}

/// It is a quorum alone, so it signs before its key is on disk. Nothing has left it, so it may begin the term again.
#[test]
fn a_committee_of_one_may_forget_a_vertex_that_it_never_synced() {
    let mut terms = Vec::new();
    for steps in 0..100 {
        let scenario = Scenario { write_us: 300, enclave_us: 20, enclaves_end_with_hosts: true, ..quick(1) };
        let mut world = World::new(Scenario { seed: steps, duration_us: 100_000, ..scenario });
        for _ in 0..steps {
            world.step(u64::MAX);
        }
        let has_signed = world.has_signed(P, 1);
        world.inject(Fault::Crash { member: P, noticed: true });
        world.start(P);
        let report = world.run(|_| ());
        assert!(report.safe && report.lost == 0, "after {steps} steps: {report:?}");
        terms.extend(has_signed.then_some(report.term));
    }
    assert!(terms.contains(&0) && terms.contains(&1), "{terms:?}");
}

#[test]
fn a_member_far_behind_catches_up_in_bounded_memory_and_skips_only_what_is_pruned() {
    for kept_commits in [None, Some(5)] {
        let scenario = Scenario { duration_us: 32_000_000, duplicate_window: 64, kept_commits, ..scripted(None) };
        let mut world = World::new(Scenario { collection_depth_rounds: 8, checkpoint_interval_rounds: 4, ..scenario });
        world.run_for(100_000);
        world.crash(P, true, |all| all);
        world.run_for(30_000_000);
        world.start(P);
        while world.step(32_000_000) {
            assert!(world.member(P).unproved_items() < 500);
        }
        let disk = &world.hosts[P.index()].disk;
        assert!(disk.commit_count() > 3000);
        assert_eq!(disk.header(100).is_some(), kept_commits.is_none());
        assert!(world.heal_and_finish().safe);
    }
}

#[test]
fn a_member_with_a_lost_or_stale_disk_signs_again_only_in_a_later_term() {
    for (loss, replaces_enclave) in
        [Fault::LoseDisk(Z), Fault::RestoreDisk(Z)].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let mut world = World::new(scripted(None));
        world.run_for(100_000);
        world.inject(Fault::BackUpDisk(Z));
        world.run_for(300_000);
        world.crash(Z, true, |all| all);
        world.inject(loss);
        if replaces_enclave {
            world.inject(Fault::ReplaceEnclave(Z));
        }
        world.start(Z);
        world.run_till(|world| world.member(Z).view().activity == Activity::Recovering);
        world.run_till(|world| world.member(Z).view().activity == Activity::Signing);
        assert!(world.member(Z).output().term > 0);
        assert!(world.heal_and_finish().safe);
    }
}

#[test]
fn an_idle_network_writes_nothing_and_wakes_without_a_timer() {
    let mut world = World::new(Scenario { duration_us: 100_000, faulty: MemberSet::EMPTY, ..scripted(None) });
    world.run_for(2_000_000);
    let stored = |world: &World| world.hosts.iter().map(|host| host.disk.records.len()).sum::<usize>();
    let before = stored(&world);
    let commits = world.checks.agreement.log.len();
    world.run_for(60_000_000);
    assert_eq!(stored(&world), before);

    // One delay to wake the others, and two to commit.
    world.submit(P, u64::MAX);
    world.run_for(3 * world.scenario.delays.most_us());
    assert_eq!(world.checks.agreement.log.len(), commits + 1);
}

#[test]
fn a_client_that_answers_each_commit_waits_two_delays_and_not_three() {
    let delays = Delays::fixed(50_000);
    let mut world = World::new(Scenario { delays, load_tps: 0, faulty: MemberSet::EMPTY, ..scripted(None) });
    world.run_for(1_000_000);
    for (number, member) in (0..12).zip([P, Q, R].into_iter().cycle()) {
        let began_us = world.now_us;
        world.submit(member, number);
        world.run_till(|world| world.checks.agreement.shown[member.index()].commits > number);
        assert!(number == 0 || world.now_us - began_us <= 110_000, "{number}: {}", world.now_us - began_us);
        world.run_for(3_000);
    }
}
