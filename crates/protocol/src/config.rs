use std::sync::Arc;

use rorqual_types::crypto::Signer;
use rorqual_types::{Chain, MemberId};

/// Who a member is.
#[derive(Clone)]
pub struct Config {
    pub chain: Arc<Chain>,
    pub me: MemberId,
    /// The host's key.
    pub signer: Arc<dyn Signer>,
    pub tuning: Tuning,
    /// For the simulator alone, which shows that each rule is needed. A real member leaves it `None`.
    pub without_rule: Option<Rule>,
}

/// Choices that members need not share.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The paper's ρ: for how many rounds a late mark lasts.
    pub rho_rounds: u64,
    pub shares: Shares,
    /// Accepted and not yet ordered. Each transaction counts [`crate::TRANSACTION_OVERHEAD_BYTES`] above its size.
    pub mempool_bytes: usize,
    /// Rounds go on for this long after the last transaction, so that the next one finds them running.
    pub linger_us: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { rho_rounds: 100, shares: Shares::Adaptive, mempool_bytes: 64 << 20, linger_us: 1_000_000 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shares {
    /// The paper's: every share goes with its body, at once, to all.
    Eager,
    /// A receipt goes at once, and the body only where it is likely to be needed.
    Adaptive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    ParentQuorum,
    QuorumOfVotes,
    StoreBeforeSending,
    NoSigningInEarlierTerms,
    LinkToLatestVertex,
    NoAnchorInRoundOne,
    SignPassedRounds,
    FirstAnchorCycle,
    PullOnReceipt,
    ParkFailedEdges,
    StoreRequestFirst,
    MinimumTerm,
    Handover,
    CertifiedCheckpoints,
    NoVertexAfterLoss,
}
