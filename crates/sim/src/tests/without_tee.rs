//! Executions that the rules for members without an enclave guard against.

use rorqual_protocol::{Activity, Message, Rule};
use rorqual_types::{Broadcast, MemberId, MemberSet};

use super::designs::designs;
use super::quick;
use super::script::*;
use crate::scenario::Fault;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Behaviour, Design, Scenario};

fn without_tee(members: &[MemberId], without_rule: Option<Rule>) -> Scenario {
    let design = Design { without_tee: members.iter().copied().collect(), ..Design::default() };
    Scenario { design, ..scripted(without_rule) }
}

#[test]
fn an_equivocator_forks_nothing_stops_nobody_and_is_recorded() {
    for (design, (members, faulty)) in designs(4).flat_map(|design| [(design, (4, 1)), (design, (7, 2))]) {
        let mut world = World::new(Scenario { design, ..quick(members) }.with_faulty(faulty, Behaviour::Equivocate));
        world.run_for(2_000_000);
        let view = world.member(MemberId(3)).view();
        let equivocators = view.members.iter().filter(|peer| peer.equivocated.is_some()).map(|peer| peer.member);
        assert_eq!(equivocators.collect::<MemberSet>(), world.scenario.faulty, "{design:?}");
        assert!(
            faulty > 1 || view.members[0].latest_vertex > Some(first_term(10)),
            "{design:?}, {members}: it must keep getting vertices in"
        );
        let report = world.run(|_| ());
        assert!(report.safe && !report.halted && report.ordered == 200 * members as u64, "{design:?}: {report:?}");
    }
}

#[test]
fn only_an_enclaves_double_signature_stops_a_member() {
    assert_needs(Rule::OnlyRecordHostEquivocation, "halted", |without_rule| {
        crate::run(Scenario { behaviour: Some(Behaviour::Equivocate), ..scripted(without_rule) }, |_| ())
    });
}

#[test]
fn a_members_mode_is_fixed_for_the_term() {
    assert_needs(Rule::OneModeATerm, "consistency", |without_rule| {
        let mut world = World::new(Scenario { behaviour: Some(Behaviour::BothWays), ..scripted(without_rule) });
        world.run_for(500_000);
        world.heal_and_finish()
    });
}

/// Z is silent, and P's vertex reaches Q and R only after they have entered the next term.
#[test]
fn members_keep_voting_in_earlier_terms() {
    assert_needs(Rule::VoteInEarlierTerms, "no loss", |without_rule| {
        let mut world = World::new(without_tee(&[P], without_rule));
        world.run_for(100_000);
        world.crash(Z, true, |all| all);
        world.run_for(100_000);
        world.filter(
            |from, _, message| if from == P && message.carried().is_some() { Delivery::Hold } else { Delivery::Pass },
        );
        world.run_till(|world| !world.network.held.is_empty());
        world.inject(Fault::ReplaceEnclave(Q));
        world.run_till(|world| [P, Q, R].iter().all(|member| world.member(*member).view().term == 1));
        world.heal_and_finish()
    });
}

/// Q is killed just after it votes, and Z then offers it another vertex for the slot.
#[test]
fn a_vote_is_on_disk_before_it_is_sent() {
    for broadcast in [Broadcast::Pull, Broadcast::Bracha, Broadcast::Avid] {
        assert_needs(Rule::StoreVoteFirst, "signed twice", |without_rule| {
            let design = Design { broadcast, ..Design::default() };
            let behaviour = Some(Behaviour::Equivocate);
            let mut world = World::new(Scenario { design, behaviour, ..scripted(without_rule) });
            // With no vote getting through, Z offers the same slot again and again, and each time other versions.
            world.filter(|_, _, message| drop_if(matches!(message, Message::Votes(_))));
            for _ in 0..4 {
                world.run_for(50_000);
                world.crash(Q, true, |_| 0);
                world.start(Q);
            }
            world.heal_and_finish()
        });
    }
}

#[test]
fn a_member_killed_at_any_step_never_offers_or_votes_twice() {
    for (broadcast, steps) in Broadcast::ALL.into_iter().flat_map(|it| (0..120).map(move |steps| (it, steps))) {
        let scenario = without_tee(&[P], None);
        let design = Design { broadcast, ..scenario.design };
        let faulty = MemberSet::EMPTY;
        let mut world =
            World::new(Scenario { seed: steps, design, faulty, write_us: 300, duration_us: 100_000, ..scenario });
        for _ in 0..steps {
            world.step(u64::MAX);
        }
        world.inject(Fault::Crash { member: P, noticed: true });
        world.start(P);
        let report = world.heal_and_finish();
        assert!(report.safe && report.term == 0, "{broadcast:?} after {steps} steps: {report:?}");
    }
}

#[test]
fn a_member_gains_and_gives_up_its_enclave_at_a_change_of_term() {
    let mut world =
        World::new(Scenario { duration_us: 4_000_000, faulty: MemberSet::EMPTY, ..without_tee(&[P], None) });
    for (term, has_enclave) in [(1, true), (2, false)] {
        world.run_for(500_000);
        world.crash(P, true, |all| all);
        world.inject(Fault::SwitchMode(P));
        world.start(P);
        world.run_till(|world| world.member(P).view().activity == Activity::Signing);
        world.run_for(100_000);
        let view = world.member(Q).view();
        assert_eq!((view.term, view.members[P.index()].enclave.is_some()), (term, has_enclave));
    }
    assert!(world.heal_and_finish().safe);
}

#[test]
fn far_future_votes_and_offers_take_bounded_memory() {
    for broadcast in [Broadcast::Pull, Broadcast::Bracha, Broadcast::Avid] {
        let design = Design { broadcast, ..Design::default() };
        let scenario =
            Scenario { design, duration_us: 20_000_000, load_tps: 100, collection_depth_rounds: 16, ..quick(4) };
        let mut world = World::new(scenario.with_faulty(1, Behaviour::Flood));
        let mut most = 0;
        for _ in 0..20 {
            world.run_for(1_000_000);
            most = most.max(world.member(Q).unproved_items());
        }
        // In these 1,000 rounds it names 2,000 slots. The window has 4 × (16 + 64).
        assert!((50..320).contains(&most), "{broadcast:?}: {most}");
        assert!(world.heal_and_finish().safe);
    }
}

/// P alone receives the Echoes of its vertex, and delivers it on all four. Then Q and R restart, and Z goes silent.
#[test]
fn under_bracha_a_restarted_member_still_counts_its_own_echo() {
    let mut world =
        World::new(Scenario { design: Design { broadcast: Broadcast::Bracha, ..Design::default() }, ..scripted(None) });
    let slot = first_term(6).of(P);
    world.filter(move |_, to, message| match message {
        Message::Votes(votes) => drop_if(to != P && votes.iter().any(|vote| vote.ballot.slot == slot)),
        _ => Delivery::Pass,
    });
    world.run_till(|world| world.has_signed(P, 6));
    [Q, R, Z].into_iter().for_each(|member| world.crash(member, true, |_| 0));
    world.network.filter = None;
    [Q, R].into_iter().for_each(|member| world.start(member));
    let report = world.heal_and_finish();
    assert!(report.safe, "{report:?}");
}
