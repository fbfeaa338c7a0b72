//! Checks the end of a run, once the faults are healed. Nothing accepted may be lost, every honest member must have the
//! whole log certified, and the rounds must stop.

use rorqual_protocol::{Activity, Member};
use rorqual_types::MemberId;

use super::World;
use crate::checks::Verdict;
use crate::measurement::Check;
use crate::scenario::Fault;

/// A network is idle once no correct member has signed for this many Δ, which is longer than a term's minimum.
const IDLE_DELTAS: u64 = 20;
/// A vertex that nobody links to keeps rounds going until the floor has passed it.
const MOST_BUSY_DELTAS: u64 = 1500;

impl World {
    /// Returns the latest era's correct members, and those that count as faulty only because they lost data.
    fn honest_members(&self) -> impl Iterator<Item = (MemberId, Option<&Member>)> {
        let is_honest = |id: &MemberId| {
            let host = &self.hosts[id.index()];
            self.correct.contains(*id) || (host.adversary.is_none() && host.is_up)
        };
        self.eras
            .latest()
            .machines
            .iter()
            .copied()
            .filter(is_honest)
            .map(|id| (id, self.hosts[id.index()].member.as_ref()))
    }

    /// Returns the first thing that is still to be done. Vertices that were sent after `sent_by_us` may be missing.
    fn check_drained(&self, sent_by_us: u64) -> Verdict {
        if self.load.ordered < self.load.accepted || !self.load.is_answered() {
            return Err(format!(
                "no loss: {} accepted transactions are not in the log",
                self.load.accepted - self.load.ordered
            ));
        }
        if let Some(change) = self.planned_change() {
            return Err(format!("progress: {change:?} has not taken effect"));
        }
        let era = self.eras.latest().chain.era();
        let commits = self.checks.agreement.log.len() as u64;
        let terms = self.honest_members().filter_map(|(_, member)| member).map(|member| member.view().term);
        let term = terms.max().unwrap_or(0);
        for (id, member) in self.honest_members() {
            if self.hosts[id.index()].is_up && self.known_era(id).era() < era {
                return Err(format!("progress: member {id} has not heard of era {era}"));
            }
            let Some(member) = member else { continue };
            let shown = self.checks.agreement.shown[id.index()];
            let view = member.view();
            if shown.certified < commits {
                return Err(format!(
                    "progress: member {id} has {} of {commits} commits, {} certified",
                    shown.commits, shown.certified
                ));
            }
            if shown.proved < commits {
                return Err(format!("progress: member {id} has proved the openings of {} of {commits}", shown.proved));
            }
            let is_active = view.activity == Activity::Signing || self.scenario.losing_enclaves.contains(id);
            if !is_active || view.term < term || view.mempool_transactions > 0 {
                return Err(format!(
                    "progress: member {id} is {:?} in term {}, with {} pending",
                    view.activity, view.term, view.mempool_transactions
                ));
            }
            if self.correct.contains(id) {
                self.checks.check_integral_ancestry(era, member, id, sent_by_us)?;
            }
        }
        Ok(())
    }

    pub(super) fn is_drained(&self, sent_by_us: u64) -> bool {
        self.check_drained(sent_by_us).is_ok()
    }

    /// Fails unless the run has drained, halted or failed already.
    pub(super) fn check_end(&mut self, sent_by_us: u64) {
        if self.checks.violations.is_empty() && !self.checks.has_halted {
            let verdict = self.check_drained(sent_by_us);
            self.checks.record(Check::Drained, verdict);
        }
    }

    /// Stops the adversaries, and checks that the network goes idle. Whatever they have sent must not keep the others
    /// busy.
    pub(super) fn check_idleness(&mut self) {
        if !self.scenario.ends_idle || !self.checks.violations.is_empty() || self.checks.has_halted {
            return;
        }
        for member in self.machines().filter(|it| self.hosts[it.index()].adversary.is_some()).iter() {
            self.inject(Fault::Crash { member, noticed: true });
        }
        self.checks.on_late_fault(&self.scenario, self.now_us);
        let signed = |world: &Self| world.correct_members().map(Member::proposed).collect::<Vec<_>>();
        let goes_idle = (0..MOST_BUSY_DELTAS / IDLE_DELTAS).any(|_| {
            let before = signed(self);
            self.run_until(self.now_us + IDLE_DELTAS * self.scenario.delta_us);
            signed(self) == before
        });
        self.checks
            .record(Check::Idleness, goes_idle.then_some(()).ok_or("idleness: rounds go on with no load".into()));
    }
}
