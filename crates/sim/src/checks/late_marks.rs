//! After GST no correct member is marked late.

use rorqual_protocol::Member;
use rorqual_types::{MemberId, MemberSet};

use super::Verdict;
use crate::Scenario;

pub(super) struct Flags {
    /// Those that may be late.
    excused: MemberSet,
    marked: Vec<MemberSet>,
}

impl Flags {
    pub fn new(scenario: &Scenario) -> Self {
        let excused = scenario.faulty | scenario.impaired | scenario.sequel.doomed | scenario.sequel.sleepers;
        Self { excused, marked: vec![MemberSet::EMPTY; scenario.machines()] }
    }

    pub fn on_recovered(&mut self, member: &Member, id: MemberId) {
        self.marked[id.index()] = member.late_members() - self.excused;
    }

    pub fn on_poll(&mut self, member: &Member, id: MemberId, is_calm: bool) -> Verdict {
        let late = member.late_members() - self.excused;
        let new = late - std::mem::replace(&mut self.marked[id.index()], late);
        match new.iter().next().filter(|_| is_calm) {
            Some(victim) => {
                let mark = member.view().members[victim.index()].late;
                Err(format!("member {id} marked correct member {victim} late after GST: {mark:?}"))
            }
            None => Ok(()),
        }
    }
}
