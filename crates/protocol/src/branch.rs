//! Names the rare branches of the protocol, so that the simulator can show that its runs take each.

macro_rules! branches {
    ($($branch:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Branch {
            $($branch,)*
        }

        impl Branch {
            pub const ALL: &[Self] = &[$(Self::$branch,)*];
        }
    };
}

branches! {
    SignedPassedRounds,
    WaitedLongForFirstAnchor,
    RebuiltFromShares,
    VertexAwaitedKey,
    VertexBeyondWindow,
    EdgesMismatched,
    PullQuotaReached,
    SyncedAfterTrailing,
    SyncTimedOut,
    AdoptedCheckpoint,
    ChangedCatchUpTarget,
    CatchUpTimedOut,
    CatchUpAnswerWasShort,
    SkippedPrunedCommits,
    NotedLoss,
    RecoveredFromLoss,
    AskedForTermWithoutKey,
    HandedOver,
    HandedOverUnsignedRequest,
    HandedOverSurplus,
    TookBackSurplus,
    RejectedDealing,
    TriedNextDealing,
    VoidedWithoutKey,
    TookVouchedOpening,
    SkippedPrunedOpening,
    GaveUpOpeningProof,
    FoundFalseCoinPart,
    RecordedTwoOffers,
    TookBackCommits,
    ListedHeldInStall,
    AskedAboutRivalInCheckpoint,
    Froze,
    TookLongerLog,
    CutOffWitness,
    EndedAgain,
    ChangedLeaderOfRecovery,
    ProposedLockedPlan,
    Recovered,
    RecoveredWithEmptyLog,
    RecoveredIntoChange,
}
