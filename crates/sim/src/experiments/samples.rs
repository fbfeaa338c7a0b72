//! Takes real messages and records from short runs, for tests and fuzzers elsewhere to start from.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use rorqual_protocol::{Config, Message, Record};
use rorqual_types::codec::Framed;
use rorqual_types::{Broadcast, MemberId, MemberSet, Order};

use crate::scenario::{Behaviour, Delays, Design, Fault, Scenario};
use crate::world::World;
use crate::world::parts::Delivery;

const FAULTY: MemberId = MemberId(1);
const MESSAGES_OF_EACH_KIND: usize = 3;

fn small() -> Scenario {
    Scenario {
        load_tps: 400,
        seals_one_in: Some(20),
        delays: Delays::fixed(10_000),
        delta_us: 20_000,
        collection_depth_rounds: 4,
        checkpoint_interval_rounds: 2,
        duplicate_window: 64,
        is_scripted: true,
        ..Scenario::new(4)
    }
}

/// Returns a design for each broadcast, with both orders and a mixed committee among them.
pub fn designs() -> [Design; 5] {
    let design = |broadcast, order| Design { broadcast, order, without_tee: MemberSet::only(FAULTY) };
    [
        Design::default(),
        design(Broadcast::Rorqual, Order::Bullshark),
        design(Broadcast::Pull, Order::Pipelined),
        design(Broadcast::Bracha, Order::Pipelined),
        design(Broadcast::Avid, Order::Pipelined),
    ]
}

/// Returns a scenario in which member 0 is down for long enough to need a checkpoint and a new term.
fn with_absence(duration_us: u64) -> Scenario {
    let member = MemberId(0);
    let faults = vec![
        (200_000, Fault::Crash { member, noticed: false }),
        (200_000, Fault::ReplaceEnclave(member)),
        (800_000, Fault::Start(member)),
    ];
    Scenario { duration_us, faults, ..small() }
}

/// The same run must give the samples and take them, or a valid certificate of one would be proof of a fork in the
/// other.
fn with_design(design: Design) -> World {
    let behaviour = (design != Design::default()).then_some(Behaviour::Equivocate);
    World::new(Scenario { design, behaviour, faulty: MemberSet::only(FAULTY), ..with_absence(1_500_000) })
}

/// Returns all that one member stored, in order, with records of every kind. With `peers_prune`, its log has a gap. A
/// long run has stand-in signatures.
pub fn records(duration_us: u64, peers_prune: bool) -> (Config, Vec<Record>) {
    let kept_commits = peers_prune.then_some(3);
    let mut world = World::new(Scenario {
        kept_commits,
        has_cheap_signatures: duration_us > 2_500_000,
        ..with_absence(duration_us)
    });
    world.run_until(duration_us + 500_000);
    let host = world.hosts.swap_remove(0);
    (host.config, host.disk.records)
}

/// Returns encoded messages of most kinds, under the genesis that [`deliver`] uses.
pub fn messages(design: Design) -> Vec<Vec<u8>> {
    let kinds = Rc::new(RefCell::new(BTreeMap::<u8, Vec<Vec<u8>>>::new()));
    let recovering = (design == Design::default()).then(|| World::new(small().with_faulty(1, Behaviour::ManyEnds)));
    for mut world in [with_design(design)].into_iter().chain(recovering) {
        let seen = Rc::clone(&kinds);
        let earlier_kinds: Vec<_> = kinds.borrow().keys().copied().collect();
        world.network.filter = Some(Box::new(move |_, _, message| {
            let bytes = message.encode().contiguous();
            let mut seen = seen.borrow_mut();
            let kind = seen.entry(bytes[0]).or_default();
            let is_wanted = kind.len() < MESSAGES_OF_EACH_KIND && !earlier_kinds.contains(&bytes[0]);
            kind.extend(is_wanted.then(|| bytes.to_vec()));
            Delivery::Pass
        }));
        while world.eras.len() == 1 && world.step(1_500_000) {}
    }
    kinds.take().into_values().flatten().collect()
}

/// Has a faulty member send this to a running network, and returns the properties that then broke.
pub fn deliver(design: Design, message: Message) -> Vec<String> {
    let mut world = with_design(design);
    world.run_until(25_000);
    world.transmit(FAULTY, world.correct, message);
    world.run_until(70_000);
    world.checks.violations
}
