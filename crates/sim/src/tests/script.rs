//! Runs four members under a script that decides what becomes of each message.

use std::sync::Arc;

use rorqual_protocol::{Archive, Member, Message, Record, Rule};
use rorqual_types::change::Change;
use rorqual_types::{Genesis, MemberId, MemberSet, Payload, Position, Round, SignedVertex, Slot, Vertex};

use super::quick;
use crate::machine::VirtualEnclave;
use crate::scenario::PlannedChange;
use crate::world::World;
use crate::world::parts::Delivery;
use crate::{Report, Scenario};

pub const P: MemberId = MemberId(0);
pub const Q: MemberId = MemberId(1);
pub const R: MemberId = MemberId(2);
pub const Z: MemberId = MemberId(3);

pub fn scripted(without_rule: Option<Rule>) -> Scenario {
    Scenario {
        faulty: MemberSet::only(Z),
        loads_faulty: true,
        is_scripted: true,
        drain_deltas: 200,
        without_rule,
        ..quick(4)
    }
}

/// The script must pass with the rule, and break this property without it.
pub fn assert_needs(rule: Rule, property: &str, script: impl Fn(Option<Rule>) -> Report) {
    let kept = script(None);
    assert!(kept.safe && kept.ordered > 0, "with {rule:?}: {kept:?}");
    let broken = script(Some(rule));
    assert!(broken.violations.iter().any(|it| it.contains(property)), "without {rule:?}: {broken:?}");
}

pub fn first_term(round: Round) -> Position {
    Position::new(0, round)
}

pub fn set<const N: usize>(members: [MemberId; N]) -> MemberSet {
    members.into_iter().collect()
}

/// Keeps the four members. The script submits it, and the operators only announce the next era.
pub fn scripted_change() -> Vec<PlannedChange> {
    vec![PlannedChange { at_us: u64::MAX, seats: [P, Q, R, Z].map(|member| (member, 1)).into() }]
}

pub fn drop_if(condition: bool) -> Delivery {
    if condition { Delivery::Drop } else { Delivery::Pass }
}

impl World {
    pub fn member(&self, member: MemberId) -> &Member {
        self.hosts[member.index()].member.as_ref().unwrap()
    }

    pub fn stored(&self, member: MemberId) -> u64 {
        self.hosts[member.index()].disk.commit_count()
    }

    pub fn shown(&self, member: MemberId) -> u64 {
        self.checks.agreement.shown[member.index()].commits
    }

    /// All members of the first era sign it.
    pub fn submit_change_to(&mut self, member: MemberId, parameters: Genesis) {
        let sign = |it: MemberId| (it, self.hosts[it.index()].config.signer.sign(&self.chain.message(&parameters)));
        let change = Change { signatures: self.chain.committee().members().map(sign).collect(), statement: parameters };
        self.submit_bytes(member, &change.transaction());
    }

    /// Returns a second vertex for a slot, signed with a copy of its author's enclave.
    pub fn rival_of(&self, slot: Slot) -> Arc<SignedVertex> {
        self.sign_with_copy(self.hosts[slot.author.index()].disk.vertex(slot).unwrap().vertex.clone(), b"rival")
    }

    pub fn sign_with_copy(&self, vertex: Vertex, transaction: &[u8]) -> Arc<SignedVertex> {
        let mut copy = VirtualEnclave::from_seed(&self.chain, self.hosts[vertex.slot.author.index()].enclave.seed);
        copy.sign(&self.chain, 0, vertex, Payload::from_transactions([transaction]).unwrap()).unwrap()
    }

    pub fn has_signed(&self, member: MemberId, round: Round) -> bool {
        self.member(member).digest(first_term(round).of(member)).is_some()
    }

    /// Returns whether the member has its enclave's signature for a round, and is writing that vertex now.
    pub fn is_writing_own_vertex(&self, member: MemberId, round: Round) -> bool {
        let records = self.hosts[member.index()].writing.as_ref().map_or(&[][..], |write| write.records());
        records.iter().any(|it| matches!(it, Record::Vertex(vertex) if vertex.slot() == first_term(round).of(member)))
    }

    pub fn filter(&mut self, filter: impl FnMut(MemberId, MemberId, &Message) -> Delivery + 'static) {
        self.network.filter = Some(Box::new(filter));
    }

    pub fn run_for(&mut self, time_us: u64) {
        self.run_until(self.now_us + time_us);
    }

    #[track_caller]
    pub fn run_till(&mut self, is_reached: impl Fn(&Self) -> bool) {
        let limit_us = self.now_us + 400 * self.scenario.delta_us;
        while !is_reached(self) {
            assert!(self.step(limit_us), "the script never got there");
        }
    }

    /// All that is held for a member reaches it in one instant.
    pub fn release(&mut self, member: MemberId) {
        let released: Vec<_> = self.network.held.extract_if(.., |(to, _)| *to == member).collect();
        for (to, message) in released {
            self.schedule_arrival(self.now_us, to, message);
        }
    }

    pub fn heal_and_finish(mut self) -> Report {
        self.network.filter = None;
        [P, Q, R, Z].into_iter().for_each(|member| self.release(member));
        self.run(|_| ())
    }
}
