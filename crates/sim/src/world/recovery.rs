//! A member that has lost its disk counts as correct again once it has recovered. Others may then fail in its place.

use rorqual_protocol::Branch;
use rorqual_types::MemberId;

use super::World;
use crate::coverage::Check;
use crate::faults::Fault;

impl World {
    pub(super) fn follow_recovery(&mut self, machine: MemberId, branches: &[Branch]) {
        let host = &self.hosts[machine.index()];
        if branches.contains(&Branch::RecoveredFromLoss) && host.adversary.is_none() && !self.scenario.is_scripted {
            self.recovering.insert(machine);
        }
        let Some(member) = host.member.as_ref().filter(|_| self.recovering.contains(machine)) else { return };
        // It never votes in the terms before, which members without an enclave may need until the floor has left them.
        let needs_votes = self.hosts.iter().any(|host| !host.config.has_enclave)
            || self.scenario.faults.iter().any(|it| matches!(it.1, Fault::SwitchMode(_)));
        let is_stored = host.writing.is_none() && host.queued.is_empty() && branches.is_empty();
        if !is_stored || (needs_votes && member.floor().term < member.view().term) {
            return;
        }
        self.recovering.remove(machine);
        self.correct.insert(machine);
        let shown = self.checks.agreement.shown[machine.index()];
        self.checks.on_recovered(member, machine, self.now_us);
        self.check_log(machine, shown);
        if self.scenario.forgetful.iter().all(|member| self.correct.contains(member)) {
            self.begin_sequel();
        }
    }

    fn begin_sequel(&mut self) {
        let sequel = self.scenario.sequel;
        for member in (sequel.doomed & self.correct).iter() {
            self.correct.remove(member);
            self.inflict(Fault::Crash { member, noticed: true });
            self.checks.on_gone(&self.hosts[member.index()].config);
            self.checks.coverage.reach(Check::CrashAfterRecovery);
        }
        sequel.sleepers.iter().for_each(|member| self.inflict(Fault::Start(member)));
        if !(sequel.doomed | sequel.sleepers).is_empty() {
            self.checks.on_late_fault(&self.scenario, self.now_us);
        }
    }
}
