use std::sync::Arc;

use rorqual_types::coin::CoinSecret;
use rorqual_types::crypto::{Signature, Signer, Statement};
use rorqual_types::{Chain, Committee, MemberId, MemberSet};

/// Who a member is.
#[derive(Clone)]
pub struct Config {
    pub chain: Arc<Chain>,
    pub me: MemberId,
    /// The host's key.
    pub signer: Arc<dyn Signer>,
    /// Without one, its vertices are sealed by the other hosts' votes.
    pub has_enclave: bool,
    /// Whether its enclave can outlive this process. If not, a request is never made again and need not be stored.
    pub enclave_outlives_host: bool,
    /// Its part of Bullshark's coin: one for each unit of its weight.
    pub coin_secrets: Vec<CoinSecret>,
    pub tuning: Tuning,
    /// For the simulator alone, which shows that each rule is needed. A real member leaves it `None`.
    pub without_rule: Option<Rule>,
}

impl Config {
    /// With an enclave if the chain uses them, the default tuning, and no part of a coin.
    pub fn new(chain: Arc<Chain>, me: MemberId, signer: Arc<dyn Signer>) -> Self {
        let has_enclave = chain.genesis().broadcast().uses_enclaves();
        Self {
            chain,
            me,
            signer,
            has_enclave,
            enclave_outlives_host: true,
            coin_secrets: Vec::new(),
            tuning: Tuning::default(),
            without_rule: None,
        }
    }

    pub(crate) fn committee(&self) -> &Committee {
        self.chain.committee()
    }

    pub(crate) fn others(&self) -> MemberSet {
        self.committee().everyone().without(self.me)
    }

    /// Δ.
    pub(crate) fn delta_us(&self) -> u64 {
        self.chain.genesis().delta_us
    }

    pub(crate) fn obeys(&self, rule: Rule) -> bool {
        self.without_rule != Some(rule)
    }

    pub(crate) fn sign(&self, statement: &impl Statement) -> Signature {
        self.signer.sign(&self.chain.message(statement))
    }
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
        Self { rho_rounds: 100, shares: Shares::Adaptive, mempool_bytes: 32 << 20, linger_us: 1_000_000 }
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
    /// The simulator switches this one off itself, with [`crate::Checked::unchecked`].
    CertifiedCheckpoints,
    NoVertexAfterLoss,
    StoreVoteFirst,
    VoteInEarlierTerms,
    OneModeATerm,
    OnlyRecordHostEquivocation,
    OneVoteAtRaggedEnd,
    FallbackAwaitsNextRound,
    NoFalseCoinShares,
}
