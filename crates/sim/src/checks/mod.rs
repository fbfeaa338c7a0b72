//! Checks the properties that every run must keep. The checks read what members store, send and show, and share no
//! protocol code.
//!
//! The world calls a method of [`Checks`] for each thing that it observes, and each other file here holds one property.

mod agreement;
mod dag;
mod gaps;
mod late_marks;
mod openings;
mod recovery;
mod signing;
mod verdict;
mod work;

use std::sync::Arc;

use rorqual_protocol::record::CommitRecord;
use rorqual_protocol::{Config, Event, Halt, Member, Message, Record};
use rorqual_types::{Chain, MemberId, MemberSet, SignedVertex, Slot};

use crate::machine::Disk;
use crate::measurement::{Check, Coverage};
use crate::scenario::Scenario;
pub(crate) use agreement::Shown;
pub(crate) use verdict::Verdict;

const MAX_VIOLATIONS: usize = 8;
/// The network gets this many Δ for what faults leave behind: messages on their way, catching up, and a change of term.
pub(crate) const SETTLING_DELTAS: u64 = 100;

/// This is a commit that a correct member shows, and that has just been checked.
pub(crate) struct ShownCommit<'a> {
    pub commit: &'a CommitRecord,
    /// No correct member has shown it before.
    pub is_new_to_log: bool,
    /// This member has not shown it before.
    pub is_new_to_member: bool,
}

pub(crate) struct Checks {
    /// These are the first properties that broke, up to `MAX_VIOLATIONS`.
    pub violations: Vec<String>,
    /// A correct member has halted, and the chain has not been resumed since.
    pub has_halted: bool,
    pub coverage: Coverage,
    /// From this time on the network is timely, and has got over its faults. It is `None` if that never comes, and
    /// otherwise only moves later.
    settled_us: Option<u64>,
    /// This and `may_resume` are copied from the scenario.
    tolerates_broken_enclaves: bool,
    may_resume: bool,
    pub agreement: agreement::Agreement,
    /// Each era has an entry here and in `signing`. Both name members by their numbers in that era.
    dag: Vec<dag::DagProperties>,
    late_marks: late_marks::LateMarks,
    gaps: gaps::Gaps,
    work: work::Work,
    pub openings: openings::Openings,
    signing: Vec<signing::Signing>,
    /// It is `None` unless the members must recover from broken enclaves.
    recovery: Option<recovery::Recovery>,
}

impl Checks {
    pub fn new(scenario: &Scenario) -> Self {
        let after_faults_us = scenario.healed_us() + SETTLING_DELTAS * scenario.delta_us;
        let settled_us = Some(if scenario.faults.is_empty() { 0 } else { after_faults_us });
        let settled_us = settled_us.filter(|_| scenario.becomes_timely() && scenario.changes.is_empty());
        let is_armed = |check| match check {
            Check::Agreement | Check::Signing | Check::Work | Check::Drained => true,
            Check::DagProperties | Check::ChainQuality => !scenario.tolerates_broken_enclaves,
            Check::Openings | Check::OpeningProofs => scenario.seals_one_in.is_some(),
            Check::LateMarks => settled_us.is_some() && !scenario.tolerates_broken_enclaves,
            Check::LateMarksAfterFaults => settled_us > Some(0) && !scenario.tolerates_broken_enclaves,
            Check::OrderedPrefixes | Check::RecoveryKeepsCommits | Check::UndoneCommits => scenario.recovers(),
            Check::ProgressUnderLoad => settled_us.is_some() && scenario.has_steady_load(),
            Check::ProgressAfterFaults => settled_us > Some(0) && scenario.has_steady_load(),
            Check::Idleness => scenario.ends_idle,
            Check::RecoveredMember => !scenario.losing_disks.is_empty(),
            Check::CrashAfterRecovery => !scenario.after_recovery.crashing.is_empty(),
        };
        Self {
            coverage: Coverage::arming(scenario.seed, is_armed),
            settled_us,
            gaps: gaps::Gaps::new(scenario),
            work: work::Work::new(scenario),
            violations: Vec::new(),
            has_halted: false,
            tolerates_broken_enclaves: scenario.tolerates_broken_enclaves,
            may_resume: scenario.resumes,
            agreement: agreement::Agreement::new(scenario),
            dag: Vec::new(),
            late_marks: late_marks::LateMarks::new(scenario),
            openings: openings::Openings::new(scenario),
            signing: Vec::new(),
            recovery: scenario.recovers().then(|| recovery::Recovery::new(scenario.machines())),
        }
    }

    /// Starts the checks of the next era. `scenario` numbers its faulty members as that era does.
    pub fn begin_era(&mut self, scenario: &Scenario, chain: &Arc<Chain>) {
        debug_assert_eq!(chain.era() as usize, self.dag.len());
        self.dag.push(dag::DagProperties::new(scenario, chain));
        self.signing.push(signing::Signing::default());
        self.recovery.iter_mut().for_each(recovery::Recovery::begin_era);
    }

    /// Checks how the era before this chain's has ended. Those `machines` had its seats, and `faulty` are numbered as
    /// in it.
    pub fn on_era_ended(&mut self, chain: &Chain, machines: &[MemberId], faulty: MemberSet, now_us: u64) {
        self.gaps.on_era(now_us);
        if let Some(recovery) = self.recovery.as_mut() {
            let verdict = recovery.on_era_ended(chain, machines, faulty);
            self.record(Check::RecoveryKeepsCommits, verdict);
        }
    }

    /// Notes that these machines are down or cut off, which can excuse the loss of an ordered commit.
    pub fn on_cut_off(&mut self, machines: MemberSet, now_us: u64) {
        self.recovery.iter_mut().for_each(|recovery| recovery.on_cut_off(machines, now_us));
    }

    /// Checks what a correct member has taken back as it starts.
    pub fn on_correct_start(&mut self, member: &Member, machine: MemberId) {
        if let Some(verdict) = self.recovery.as_mut().and_then(|recovery| recovery.on_start(member, machine)) {
            self.record(Check::UndoneCommits, verdict);
        }
    }

    /// Notes that a property has broken.
    pub fn fail(&mut self, violation: String) {
        if self.violations.len() < MAX_VIOLATIONS {
            self.violations.push(violation);
        }
    }

    fn require(&mut self, verdict: Verdict) {
        verdict.unwrap_or_else(|violation| self.fail(violation));
    }

    /// Gives the network time to settle after a fault whose time the scenario could not know.
    pub fn on_late_fault(&mut self, scenario: &Scenario, now_us: u64) {
        self.settled_us =
            self.settled_us.map(|settled_us| settled_us.max(now_us + SETTLING_DELTAS * scenario.delta_us));
    }

    pub fn on_start(&mut self, config: &Config, machine: MemberId, now_us: u64) {
        self.dag[config.chain.era() as usize].on_start(config.me);
        self.gaps.on_up(machine, now_us);
        self.work.on_start(machine);
    }

    /// Notes that a machine has crashed, or has lost its seat.
    pub fn on_crash(&mut self, machine: MemberId, now_us: u64) {
        self.gaps.on_down(machine, now_us);
    }

    /// Notes that a member has crashed for good.
    pub fn on_gone(&mut self, config: &Config) {
        self.dag[config.chain.era() as usize].on_gone(config.me);
    }

    /// Notes that a member counts as correct again. All that it shows is checked, but not the late marks that it has
    /// made.
    pub fn on_recovered(&mut self, member: &Member, machine: MemberId, now_us: u64) {
        self.gaps.on_restart(machine, now_us);
        self.late_marks.on_recovered(member, machine);
        self.agreement.on_recovered(machine);
        self.recovery.iter_mut().for_each(|it| it.on_correct_again(machine, member.chain().era() as usize));
        self.coverage.reach(Check::RecoveredMember);
    }

    /// Notes an event that any member is given, which allows it some work.
    pub fn on_event(&mut self, machine: MemberId, event: &Event) {
        self.work.on_event(machine, event);
    }

    /// Checks a correct member's late marks, work and output after a poll.
    pub fn on_poll(&mut self, member: &Member, config: &Config, machine: MemberId, now_us: u64) {
        // A broken enclave can leave a member without vertices that it needs, and so make it late.
        let is_settled = self.settled_us.is_some_and(|it| now_us >= it) && !self.tolerates_broken_enclaves;
        let verdict = self.late_marks.on_poll(member, machine, is_settled);
        self.require(verdict);
        if is_settled {
            self.coverage.reach(Check::LateMarks);
        }
        if is_settled && self.settled_us > Some(0) {
            self.coverage.reach(Check::LateMarksAfterFaults);
        }
        let verdict = self.work.on_poll(member, machine);
        self.record(Check::Work, verdict);
        if let Some(verdict) = self.dag[config.chain.era() as usize].on_output(member, config.me)
            && !self.tolerates_broken_enclaves
        {
            self.record(Check::ChainQuality, verdict);
        }
    }

    /// Counts a check as reached, and fails if its verdict is an error.
    pub fn record(&mut self, check: Check, verdict: Verdict) {
        self.coverage.reach(check);
        self.require(verdict);
    }

    /// Checks a vertex that has entered a correct member's DAG.
    pub fn on_vertex(&mut self, member: &Member, config: &Config, vertex: &SignedVertex) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag[config.chain.era() as usize].on_vertex(member, config.me, vertex);
            self.record(Check::DagProperties, verdict);
        }
    }

    /// Checks what a correct member has written.
    pub fn on_written(&mut self, config: &Config, records: &[Record], is_synced: bool) {
        if !self.tolerates_broken_enclaves {
            let verdict = self.dag[config.chain.era() as usize].on_written(config.me, records, is_synced);
            self.require(verdict);
        }
        if let Some(recovery) = &self.recovery {
            self.require(recovery.on_written(&config.chain, records));
        }
    }

    /// Checks a correct member's message. Returns the slot if it carries the member's own vertex for the first time.
    pub fn on_send(&mut self, config: &Config, message: &Message, now_us: u64) -> Option<Slot> {
        let from = config.me;
        let era = config.chain.era() as usize;
        let verdict = self.signing[era].on_send(from, message);
        self.record(Check::Signing, verdict);
        self.recovery.iter_mut().for_each(|recovery| recovery.on_send(era, from, message, now_us));
        let is_first_hand = matches!(message, Message::Vertex(_) | Message::Chunk(_));
        message
            .carried()
            .filter(|slot| is_first_hand && slot.author == from && self.dag[era].on_dispersed(*slot, now_us))
    }

    /// Notes that a correct member has halted, which is a violation unless enclaves may be broken and nobody recovers.
    pub fn on_halt(&mut self, member: MemberId, halt: &Halt) {
        self.has_halted = true;
        if !self.tolerates_broken_enclaves || (self.recovery.is_some() && *halt != Halt::Superseded) {
            self.fail(format!("member {member} halted: {halt}"));
        }
    }

    /// Checks the commits and proofs that a correct member now shows its clients, and passes each commit on.
    pub fn on_log(
        &mut self,
        config: &Config,
        disk: &Disk,
        machine: MemberId,
        shown: Shown,
        now_us: u64,
        mut on_commit: impl FnMut(ShownCommit),
    ) {
        let Shown { commits, certified, proved } = shown;
        let before = std::mem::replace(&mut self.agreement.shown[machine.index()], shown);
        if certified > before.certified {
            self.gaps.on_certified(machine, now_us);
        }
        if let Some(recovery) = self.recovery.as_mut().filter(|_| !self.may_resume) {
            let verdict = recovery.on_log(disk, machine, commits);
            self.record(Check::OrderedPrefixes, verdict);
        }
        // An era that is resumed takes back what was not certified.
        let least = if self.may_resume || self.recovery.is_some() { before.certified } else { before.commits };
        if commits < least || commits > disk.commit_count() || certified > commits {
            return self.fail(format!("member {machine} shows {commits} commits, after {}", before.commits));
        }
        for commit in before.proved..proved {
            if let Some(verdict) = self.openings.on_proved(machine, &config.chain, disk, commit) {
                self.record(Check::OpeningProofs, verdict);
            }
        }
        let range = if self.tolerates_broken_enclaves { before.certified..certified } else { before.commits..commits };
        // The last one shown is compared again, in case a restart has changed it.
        for commit in disk.commits(range.start.saturating_sub(1)).take_while(|it| it.header.index < range.end) {
            let index = commit.header.index;
            let is_new_to_log = index >= self.agreement.log.len() as u64;
            let verdict = self.agreement.compare(machine, commit, now_us);
            self.record(Check::Agreement, verdict);
            if let Some(verdict) = self.openings.on_shown(machine, &config.chain, disk, index) {
                self.record(Check::Openings, verdict);
            }
            on_commit(ShownCommit { commit, is_new_to_log, is_new_to_member: index >= range.start });
        }
    }

    /// Puts off the checks that need a settled network, if the faults have made the wait for a term long.
    /// `term_timeout_us` is the longest such wait of any correct member.
    ///
    /// The wait doubles with each term that the faults have left without output. A lost enclave can have had the keys
    /// of this term and of the next, so a member may need two such waits.
    pub fn allow_for_terms_without_output(&mut self, scenario: &Scenario, term_timeout_us: u64, now_us: u64) {
        let healed_us = scenario.healed_us();
        let waits_us = 3 * term_timeout_us;
        let has_just_healed = (healed_us..healed_us + 10 * scenario.delta_us).contains(&now_us);
        // The usual time to settle covers the waits while nothing has doubled.
        if has_just_healed && waits_us > SETTLING_DELTAS * scenario.delta_us {
            self.on_late_fault(scenario, healed_us + waits_us);
        }
    }

    /// Checks that every correct member keeps certifying commits, while the network is settled and under load.
    pub fn check_gaps(&mut self, scenario: &Scenario, correct: MemberSet, now_us: u64) {
        let Some(settled_us) = self.settled_us.filter(|_| scenario.has_steady_load()) else { return };
        let Some(verdict) = self.gaps.check(scenario, correct, settled_us, now_us) else { return };
        if settled_us > 0 {
            self.coverage.reach(Check::ProgressAfterFaults);
        }
        self.record(Check::ProgressUnderLoad, verdict);
    }

    /// Returns the longest time under load in which one of these machines was up and certified nothing.
    pub fn longest_gap_us(&self, among: MemberSet, now_us: u64) -> Option<u64> {
        self.gaps.longest_us(among, now_us)
    }

    /// Checks that a member holds each vertex above its floor that correct members of this era sent by `sent_by_us`.
    pub fn check_integral_ancestry(&self, era: u32, member: &Member, id: MemberId, sent_by_us: u64) -> Verdict {
        self.dag[era as usize].check_integral_ancestry(member, id, sent_by_us)
    }
}
