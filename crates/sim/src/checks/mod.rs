//! The properties that every run must keep. They read what members store, send and show, and share no protocol code.

mod agreement;
mod dag;
mod flags;
mod gaps;
mod openings;
mod progress;
mod signing;
mod work;

pub(crate) use agreement::Shown;

use std::sync::Arc;

use rorqual_protocol::{Config, Halt, Member, Message, Record};
use rorqual_types::{Chain, MemberId, SignedVertex, Slot};

use crate::coverage::Check;
use crate::world::World;
use crate::{Coverage, Scenario};

const MAX_VIOLATIONS: usize = 8;
/// For what faults leave behind: messages on their way, catching up, and a change of term.
pub(crate) const SETTLING_DELTAS: u64 = 100;

type Verdict = Result<(), String>;

pub(crate) struct Checks {
    pub violations: Vec<String>,
    pub has_halted: bool,
    pub coverage: Coverage,
    /// From when the network is timely, and has got over its faults. It is `None` if that never comes.
    calm_us: Option<u64>,
    tolerates_broken_enclaves: bool,
    pub agreement: agreement::Agreement,
    /// By era, as is `signing`. Both name members by their numbers in that era.
    dag: Vec<dag::DagProperties>,
    flags: flags::Flags,
    pub gaps: gaps::Gaps,
    pub work: work::Work,
    pub openings: openings::Openings,
    signing: Vec<signing::Signing>,
}

impl Checks {
    pub fn new(scenario: &Scenario) -> Self {
        let settled_us = scenario.healed_us() + SETTLING_DELTAS * scenario.delta_us;
        let calm_us = Some(if scenario.faults.is_empty() { 0 } else { settled_us });
        let calm_us = calm_us.filter(|_| scenario.becomes_timely() && scenario.changes.is_empty());
        let is_armed = |check| match check {
            Check::Agreement | Check::Signing | Check::Work | Check::Drained => true,
            Check::DagProperties | Check::ChainQuality => !scenario.tolerates_broken_enclaves,
            Check::Openings | Check::OpeningProofs => scenario.seals_one_in.is_some(),
            Check::LateMarks => calm_us.is_some(),
            Check::LateMarksAfterFaults => calm_us > Some(0),
            Check::ProgressUnderLoad => calm_us.is_some() && World::has_steady_load(scenario),
            Check::ProgressAfterFaults => calm_us > Some(0) && World::has_steady_load(scenario),
            Check::Idleness => scenario.ends_idle,
            Check::RecoveredMember => !scenario.forgetful.is_empty(),
            Check::CrashAfterRecovery => !scenario.sequel.doomed.is_empty(),
        };
        Self {
            coverage: Coverage::arming(scenario.seed, is_armed),
            calm_us,
            gaps: gaps::Gaps::new(scenario),
            work: work::Work::new(scenario),
            violations: Vec::new(),
            has_halted: false,
            tolerates_broken_enclaves: scenario.tolerates_broken_enclaves,
            agreement: agreement::Agreement::new(scenario),
            dag: Vec::new(),
            flags: flags::Flags::new(scenario),
            openings: openings::Openings::new(scenario),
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

    /// For a fault whose time the scenario could not know.
    pub fn on_late_fault(&mut self, scenario: &Scenario, now_us: u64) {
        self.calm_us = self.calm_us.map(|calm_us| calm_us.max(now_us + SETTLING_DELTAS * scenario.delta_us));
    }

    pub fn on_start(&mut self, config: &Config, machine: MemberId, now_us: u64) {
        self.dag[config.chain.era() as usize].on_start(config.me);
        self.gaps.on_up(machine, now_us);
        self.work.on_start(machine);
    }

    pub fn on_gone(&mut self, config: &Config) {
        self.dag[config.chain.era() as usize].on_gone(config.me);
    }

    /// For a member that counts as correct again. All that it shows is checked, but not the marks that it has made.
    pub fn on_recovered(&mut self, member: &Member, machine: MemberId, now_us: u64) {
        self.gaps.on_up(machine, now_us);
        self.flags.on_recovered(member, machine);
        self.agreement.on_recovered(machine);
        self.coverage.reach(Check::RecoveredMember);
    }

    /// For each poll of a correct member.
    pub fn on_poll(&mut self, member: &Member, config: &Config, machine: MemberId, now_us: u64) {
        let is_calm = self.calm_us.is_some_and(|calm_us| now_us >= calm_us);
        let verdict = self.flags.on_poll(member, machine, is_calm);
        self.require(verdict);
        if is_calm {
            self.coverage.reach(Check::LateMarks);
        }
        if is_calm && self.calm_us > Some(0) {
            self.coverage.reach(Check::LateMarksAfterFaults);
        }
        let verdict = self.work.on_poll(member, machine);
        self.judge(Check::Work, verdict);
        if let Some(verdict) = self.dag[config.chain.era() as usize].on_output(member, config.me)
            && !self.tolerates_broken_enclaves
        {
            self.judge(Check::ChainQuality, verdict);
        }
    }

    fn judge(&mut self, check: Check, verdict: Verdict) {
        self.coverage.reach(check);
        self.require(verdict);
    }

    /// For a vertex that has entered a correct member's DAG.
    pub fn on_vertex(&mut self, member: &Member, config: &Config, vertex: &SignedVertex) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag[config.chain.era() as usize].on_vertex(member, config.me, vertex);
            self.judge(Check::DagProperties, verdict);
        }
    }

    /// For what a correct member has written.
    pub fn on_written(&mut self, config: &Config, records: &[Record], is_synced: bool) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag[config.chain.era() as usize].on_written(config.me, records, is_synced);
            self.require(verdict);
        }
    }

    /// For a correct member's message. Returns the slot if it is a vertex that was not sent before.
    pub fn on_send(&mut self, config: &Config, message: &Message, now_us: u64) -> Option<Slot> {
        let (from, era) = (config.me, config.chain.era() as usize);
        let verdict = self.signing[era].on_send(from, message);
        self.judge(Check::Signing, verdict);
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
