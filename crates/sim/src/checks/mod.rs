//! The properties that every run must keep. They read what members store, send and show, and share no protocol code.

mod agreement;
mod dag;
mod flags;
mod openings;
mod progress;
mod signing;

use std::sync::Arc;

use rorqual_protocol::{Config, Halt, Member, Message};
use rorqual_types::{Chain, MemberId, SignedVertex, Slot};

use crate::Scenario;

const MAX_VIOLATIONS: usize = 8;

type Verdict = Result<(), String>;

pub(crate) struct Checks {
    pub violations: Vec<String>,
    pub has_halted: bool,
    tolerates_broken_enclaves: bool,
    pub agreement: agreement::Agreement,
    /// By era, as is `signing`. Both name members by their numbers in that era.
    dag: Vec<dag::DagProperties>,
    flags: flags::Flags,
    pub openings: openings::Openings,
    signing: Vec<signing::Signing>,
}

impl Checks {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            violations: Vec::new(),
            has_halted: false,
            tolerates_broken_enclaves: scenario.tolerates_broken_enclaves,
            agreement: agreement::Agreement::new(scenario),
            dag: Vec::new(),
            flags: flags::Flags::new(scenario),
            openings: openings::Openings::default(),
            signing: Vec::new(),
        }
    }

    pub fn begin_era(&mut self, scenario: &Scenario, chain: &Arc<Chain>) {
        self.dag.push(dag::DagProperties::new(scenario, chain));
        self.signing.push(signing::Signing::default());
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
    pub fn on_vertex(&mut self, member: &Member, config: &Config, vertex: &SignedVertex) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag[config.chain.era() as usize].on_vertex(member, config.me, vertex);
            self.require(verdict);
        }
    }

    /// For a correct member's message. Returns the slot if it is a vertex that was not sent before.
    pub fn on_send(&mut self, config: &Config, message: &Message, now_us: u64) -> Option<Slot> {
        let (from, era) = (config.me, config.chain.era() as usize);
        let verdict = self.signing[era].on_send(from, message);
        self.require(verdict);
        let is_first_hand = matches!(message, Message::Vertex(_) | Message::Chunk(_));
        message
            .carried()
            .filter(|slot| is_first_hand && slot.author == from && self.dag[era].on_dispersed(*slot, now_us))
    }

    pub fn on_halt(&mut self, member: MemberId, halt: &Halt) {
        self.has_halted = true;
        if !self.tolerates_broken_enclaves {
            self.fail(format!("member {member} halted: {halt}"));
        }
    }
}
