//! Lets a test switch off one rule of the protocol, to show that the rule is needed.
//!
//! [`Rule`] exists only in tests and under the feature `rule-switches`. In any other build `switched_off!` is the
//! literal `false`, so the compiler drops each unsafe branch and no setting can reach one.

/// The rule that is switched off. It is empty in a member that users run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Switch {
    #[cfg(any(test, feature = "rule-switches"))]
    pub without_rule: Option<Rule>,
}

/// Tells whether the named rule is switched off in a [`Switch`].
#[cfg(any(test, feature = "rule-switches"))]
macro_rules! switched_off {
    ($switch:expr, $rule:ident) => {
        $switch.without_rule == Some($crate::switch::Rule::$rule)
    };
}

#[cfg(not(any(test, feature = "rule-switches")))]
macro_rules! switched_off {
    ($switch:expr, $rule:ident) => {{
        let _ = $switch;
        false
    }};
}

pub(crate) use switched_off;

#[cfg(any(test, feature = "rule-switches"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A vertex above round 1 needs n−f parents.
    ParentQuorum,
    /// An anchor needs n−f votes to commit directly, and f+1 are too few.
    QuorumOfVotes,
    /// A member's own vertex is on disk before it is sent.
    StoreBeforeSending,
    /// A member that has entered a term throws away a signature for an earlier one.
    NoSigningInEarlierTerms,
    /// A vertex of round 1 links to its author's latest earlier vertex.
    LinkToLatestVertex,
    /// Round 1 has no anchor.
    NoAnchorInRoundOne,
    /// A member that jumps ahead signs in each round that it passes.
    SignPassedRounds,
    /// The first anchor steps through 2f+1 members.
    FirstAnchorCycle,
    /// A have notice or a status starts a pull.
    PullOnHave,
    /// A vertex that fails its edge check is tried again when the floor rises.
    ParkFailedEdges,
    /// A request to the enclave is on disk before it is made.
    StoreRequestFirst,
    /// A term lasts a least time, however often a member asks for the next.
    MinimumTerm,
    /// A member hands over the transactions that it cannot get ordered.
    Handover,
    /// A checkpoint needs a certificate. The simulator switches this off with [`crate::Checked::unchecked`].
    CertifiedCheckpoints,
    /// A member that has lost data signs nothing.
    NoVertexAfterLoss,
    /// A vote is on disk before it is sent.
    StoreVoteFirst,
    /// A member still votes for offers of earlier terms.
    VoteInEarlierTerms,
    /// A member with a certified enclave cannot offer vertices under its host's key in the same term.
    OneModeATerm,
    /// A host that signs twice is recorded, and halts nobody.
    OnlyRecordHostEquivocation,
    /// At the end of a term, one vote commits a Bullshark leader indirectly.
    OneVoteAtRaggedEnd,
    /// A fallback leader commits directly only once the round above its votes has a quorum.
    FallbackAwaitsNextRound,
    /// A member whose output has stopped lists what it holds, so that a peer can send it a rival.
    ListHeldInStall,
    /// A member also looks in its store for the rivals of what a peer has listed.
    SeekRivalsBelowFloor,
    /// A member sends no share that does not match its header.
    CheckOwnShare,
    /// A member takes no checkpoint that has delivered a rival of a vertex in its DAG.
    NoCheckpointOverRival,
    /// A frozen member signs no commit.
    NoCommitsWhenFrozen,
    /// A member is still frozen after a restart.
    StoreFreeze,
    /// A frozen member shows no commit that it has taken from a peer.
    HideLeveledCommits,
    /// A frozen member fetches longer logs.
    Level,
    /// Each vertex of a witness is signed under its author's certified key.
    CheckWitnessKeys,
    /// The edges of a witness must match their targets' digests.
    CheckWitnessEdges,
    /// A peer whose witness was cut off may send a larger one, if its vertices could be in a DAG.
    GrowAllowance,
    /// A member passes on the witness on which it has taken a log.
    PassWitnessOn,
    /// That witness is on disk before the log.
    StoreWitness,
    /// A member waits for its peers' logs before it signs an end.
    AwaitLongerLogs,
    /// Members resume only from the one end that they have agreed on.
    AgreeOnOneEnd,
    /// A leader that is late gives way to the next.
    ReplaceLeader,
    /// A member that is locked on a plan prepares no other.
    KeepLock,
    /// A leader proposes the plan of the highest lock.
    ProposeHighestLock,
    /// A member's votes and its lock are on disk before they are sent.
    StorePledges,
    /// A member proposes again the transactions of the commits that it takes back.
    PromiseAgain,
    /// A convicted member gets no enclave's key certified.
    RefuseConvicted,
}
