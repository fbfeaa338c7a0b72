//! What frozen members sign in a recovery: first where their logs end, and then their votes for one plan to go on.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::{Certificate, CommitHeader};
use rorqual_types::crypto::Statement;
use rorqual_types::era::{Closing, Succession};
use rorqual_types::limits::MAX_RECOVERY_PROOFS;
use rorqual_types::{Chain, Digest, MemberId, MemberSet, Position, Setting, codec};

use crate::equivocation::Equivocation;

/// Says how the era would end after one round's output. It is the same at every member that has output that round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ending {
    /// Logs are compared by this and not by their commits, since a round without any can make a sealing key active.
    pub output: Position,
    /// This is the log's last commit, as in [`Succession::last`].
    pub last: CommitHeader,
    /// It keeps the present parameters, unless that commit holds a change of members.
    pub closing: Closing,
}

impl Ending {
    pub fn end(&self) -> End {
        End { output: self.output, ending: Digest::of("rorqual v1 ending", self) }
    }

    /// Tells whether the last commit ends the era with a change of members.
    pub fn is_change(&self) -> bool {
        self.last.next_committee == self.closing.digest()
    }
}

/// States that the signer is frozen, holds the log of this [`Ending`], and has signed no commit or checkpoint beyond
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct End {
    pub output: Position,
    pub ending: Digest,
}

impl Statement for End {
    const TAG: &'static str = "rorqual v1 end";
}

/// Gives one safe way to go on. There can be several, of which the members choose one.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Plan {
    pub ending: Ending,
    /// Any certificate shares a correct signer with these, so nothing beyond the ending is or will be certified.
    pub ends: Certificate<End>,
    /// They are in the order of their culprits, with one for each.
    pub proofs: Vec<Equivocation>,
}

impl Plan {
    pub fn digest(&self) -> Digest {
        Digest::of("rorqual v1 plan", self)
    }

    pub fn verify(&self, chain: &Chain) -> bool {
        (1..=MAX_RECOVERY_PROOFS).contains(&self.proofs.len())
            && self.proofs.is_sorted_by(|one, next| one.slot().author < next.slot().author)
            && self.ends.statement == self.ending.end()
            && self.ends.verify(chain)
            && self.proofs.iter().all(|proof| proof.verify(chain))
    }

    /// Returns the succession that it leads to, without signatures. A change of members stands as it is and convicts
    /// nobody, since a faulty member may hold a certificate for it.
    pub fn succession(&self) -> Succession {
        let Ending { last, mut closing, .. } = self.ending.clone();
        if !self.ending.is_change() {
            let culprits: MemberSet = self.proofs.iter().map(|proof| proof.slot().author).collect();
            closing.parameters.set_convicted(closing.parameters.convicted() | culprits);
            closing.parameters.set(Setting::Recovery(codec::to_vec(&self.proofs)));
        }
        let certificate = Certificate { statement: last.tip(), signatures: Vec::new() };
        let mut succession = Succession { closing, last, certificate, resumed_by: Vec::new() };
        succession.certificate.statement = succession.tip();
        succession
    }
}

/// Numbers the tries at agreeing on a plan, each with its own leader. PBFT calls one a view.
pub type Attempt = u32;

pub fn leader_of(chain: &Chain, attempt: Attempt) -> MemberId {
    MemberId((attempt as usize % chain.committee().size()) as u16)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    /// The signer accepts the leader's proposal. It accepts one in each attempt.
    Prepare,
    /// The signer has seen a quorum prepare the plan, and is locked on it.
    Confirm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct PlanVote {
    pub phase: Phase,
    pub attempt: Attempt,
    pub plan: Digest,
}

impl Statement for PlanVote {
    const TAG: &'static str = "rorqual v1 plan vote";
}

/// Holds a plan with a quorum's votes of one phase and attempt.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedPlan {
    pub plan: Arc<Plan>,
    pub votes: Certificate<PlanVote>,
}

impl CertifiedPlan {
    pub fn attempt(&self) -> Attempt {
        self.votes.statement.attempt
    }

    /// The plan itself needs no check, since correct members have voted for it.
    pub fn verify(&self, chain: &Chain, phase: Phase) -> bool {
        let vote = self.votes.statement;
        vote.phase == phase && vote.plan == self.plan.digest() && self.votes.verify(chain)
    }
}

/// Holds what a member has bound itself to in the agreement. It is stored before any message that follows from it.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pledges {
    /// The highest attempt that it wishes for. It counts for all lower ones.
    pub wish: Attempt,
    /// It votes only in this attempt, which only rises.
    pub attempt: Attempt,
    /// The plan that it has prepared in that attempt.
    pub prepared: Option<Digest>,
    /// The last plan that it has confirmed, with the votes that prepared it.
    pub lock: Option<Arc<CertifiedPlan>>,
    /// The plan that a quorum has confirmed. There is only one.
    pub decision: Option<Arc<CertifiedPlan>>,
}
