//! Describes how enclaves are broken in a run, and what else goes wrong while the members recover.

use rorqual_protocol::FreezeStep;
use rorqual_types::{MemberId, MemberSet, Round};

/// A faulty member signs rivals of its vertices once all of the first three fields allow it.
#[derive(Clone, Debug)]
pub(crate) struct Breaking {
    pub after_us: u64,
    /// This many rounds of each term are honest.
    pub honest_rounds: Round,
    /// It waits for the first era's second term.
    pub awaits_term: bool,
    /// These members are shown the rivals.
    pub deceived: MemberSet,
    /// The rivals have false edges, so they stay parked and nobody builds on them.
    pub has_false_edges: bool,
    /// Each header of a faulty member has a false root of shares, also while there are no rivals.
    pub has_false_shares: bool,
    /// A faulty member crashes after one rival in this many, so that the others need all of their own votes.
    pub crashes_one_in: Option<u32>,
    /// Each faulty member waits until those before it are convicted, so that it causes a recovery of its own.
    pub take_turns: bool,
    /// Each faulty member has another of the behaviours that break enclaves.
    pub are_mixed: bool,
    /// A convicted member goes on asking to have its enclave's key certified.
    pub keeps_enclave: bool,
    /// Each change of members lifts all convictions.
    pub is_pardoned: bool,
    pub interruptions: Vec<Interruption>,
}

impl Default for Breaking {
    fn default() -> Self {
        Self {
            after_us: 0,
            honest_rounds: 8,
            awaits_term: false,
            deceived: (1..128).step_by(2).map(MemberId).collect(),
            has_false_edges: false,
            has_false_shares: false,
            crashes_one_in: None,
            take_turns: false,
            are_mixed: false,
            keeps_enclave: false,
            is_pardoned: false,
            interruptions: Vec::new(),
        }
    }
}

/// This happens once, when the first correct member has reached a step of a recovery.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interruption {
    pub step: FreezeStep,
    pub after_us: u64,
    pub members: MemberSet,
    pub outage: Outage,
    pub lasts_us: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outage {
    Crash,
    /// No message passes between these members and the rest.
    Cut,
    /// These members still receive, and the rest get nothing from them.
    Mute,
}
