//! The properties that every run must keep. They read what members store, send and show, and share no protocol code.

mod agreement;
mod dag;
mod flags;
mod openings;
mod progress;
mod signing;

use std::sync::Arc;

use rorqual_protocol::{Halt, Member, Message};
use rorqual_types::{Chain, MemberId, SignedVertex, Slot};

use crate::Scenario;

const MAX_VIOLATIONS: usize = 8;

type Verdict = Result<(), String>;

pub(crate) struct Checks {
    pub violations: Vec<String>,
    pub has_halted: bool,
    tolerates_broken_enclaves: bool,
    pub agreement: agreement::Agreement,
    dag: dag::DagProperties,
    flags: flags::Flags,
    pub openings: openings::Openings,
    signing: signing::Signing,
}

impl Checks {
    pub fn new(scenario: &Scenario, chain: &Arc<Chain>) -> Self {
        Self {
            violations: Vec::new(),
            has_halted: false,
            tolerates_broken_enclaves: scenario.tolerates_broken_enclaves,
            agreement: agreement::Agreement::new(scenario),
            dag: dag::DagProperties::new(scenario, chain),
            flags: flags::Flags::new(scenario),
            openings: openings::Openings::default(),
            signing: signing::Signing::default(),
        }
    }

    pub fn fail(&mut self, violation: String) {
        if self.violations.len() < MAX_VIOLATIONS {
            self.violations.push(violation);
        }
    }

    fn require(&mut self, verdict: Verdict) {
        verdict.unwrap_or_else(|violation| self.fail(violation));
    }

    pub fn on_poll(&mut self, member: &Member, id: MemberId, now_us: u64) {
        let verdict = self.flags.on_poll(member, id, now_us);
        self.require(verdict);
    }

    /// For a vertex that has entered a correct member's DAG.
    pub fn on_vertex(&mut self, member: &Member, id: MemberId, vertex: &SignedVertex) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag.on_vertex(member, id, vertex);
            self.require(verdict);
        }
    }

    /// For a correct member's message. Returns the slot if it is a vertex that was not sent before.
    pub fn on_send(&mut self, from: MemberId, message: &Message, now_us: u64) -> Option<Slot> {
        let verdict = self.signing.on_send(from, message);
        self.require(verdict);
        let is_first_hand = matches!(message, Message::Vertex(_) | Message::Chunk(_));
        message.carried().filter(|slot| is_first_hand && slot.author == from && self.dag.on_dispersed(*slot, now_us))
    }

    pub fn on_halt(&mut self, member: MemberId, halt: &Halt) {
        self.has_halted = true;
        if !self.tolerates_broken_enclaves {
            self.fail(format!("member {member} halted: {halt}"));
        }
    }
}
