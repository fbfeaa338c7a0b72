//! After GST no correct member is marked late.

use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet};

use super::Verdict;
use crate::scenario::Scenario;

pub(super) struct LateMarks {
    /// These machines may be marked late.
    excused: MemberSet,
    /// For each machine, these are the members that it had marked late at its last poll, without the excused.
    marked: Vec<MemberSet>,
}

impl LateMarks {
    pub fn new(scenario: &Scenario) -> Self {
        let excused = scenario.faulty
            | scenario.losing_enclaves
            | scenario.after_recovery.crashing
            | scenario.after_recovery.starting;
        Self { excused, marked: vec![MemberSet::EMPTY; scenario.machines()] }
    }

    /// Accepts the late marks that a member made while it did not count as correct.
    pub fn on_recovered(&mut self, member: &Member, id: MemberId) {
        self.marked[id.index()] = member.late_members() - self.excused;
    }

    /// Fails if a member has a new late mark for a correct one although the network has settled.
    pub fn on_poll(&mut self, member: &Member, id: MemberId, is_settled: bool) -> Verdict {
        let late = member.late_members() - self.excused;
        let new = late - std::mem::replace(&mut self.marked[id.index()], late);
        match new.iter().next().filter(|_| is_settled) {
            Some(victim) => {
                let mark = member.view().members[victim.index()].late;
                Err(format!("member {id} marked correct member {victim} late after GST: {mark:?}"))
            }
            None => Ok(()),
        }
    }
}
