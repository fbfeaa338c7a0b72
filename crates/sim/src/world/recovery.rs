//! A member that has lost its disk counts as correct again once it has recovered. Others may then fail in its place.

use rorqual_protocol::Branch;
use rorqual_types::MemberId;

use super::World;
use crate::measurement::Check;
use crate::scenario::Fault;

impl World {
    /// Counts a machine as correct once it has recovered and stored that. `branches` are those that its last poll took.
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
        self.observe_log(machine, shown);
        if self.scenario.losing_disks.iter().all(|member| self.correct.contains(member)) {
            self.inject_after_recovery();
        }
    }

    /// Crashes and starts the machines that the scenario plans for the time after all have recovered.
    fn inject_after_recovery(&mut self) {
        let after_recovery = self.scenario.after_recovery;
        for member in (after_recovery.crashing & self.correct).iter() {
            self.correct.remove(member);
            self.inject(Fault::Crash { member, noticed: true });
            self.checks.on_gone(&self.hosts[member.index()].config);
            self.checks.coverage.reach(Check::CrashAfterRecovery);
        }
        after_recovery.starting.iter().for_each(|member| self.inject(Fault::Start(member)));
        if !(after_recovery.crashing | after_recovery.starting).is_empty() {
            self.checks.on_late_fault(&self.scenario, self.now_us);
        }
    }
}
