//! Who a member is, and the choices that are its own.

use std::sync::Arc;

use rorqual_types::coin::CoinSecret;
use rorqual_types::crypto::{Signature, Signer, Statement};
use rorqual_types::{Chain, Committee, MemberId};

use crate::switch::Switch;

#[derive(Clone)]
pub struct Config {
    /// The era in which the member runs, with all earlier ones.
    pub chain: Arc<Chain>,
    pub me: MemberId,
    /// The host's key.
    pub signer: Arc<dyn Signer>,
    /// A member without an enclave has its vertices endorsed by the hosts' votes.
    pub has_enclave: bool,
    /// Whether its enclave can outlive this process. If not, a request is never made again and need not be stored.
    pub enclave_outlives_host: bool,
    /// Its part of Bullshark's coin, which is one secret for each unit of its weight. Set it with
    /// [`Self::set_coin_secrets`].
    pub coin_secrets: Vec<CoinSecret>,
    pub tuning: Tuning,
    /// A test switches off this rule, to show that it is needed.
    #[cfg(any(test, feature = "rule-switches"))]
    pub without_rule: Option<crate::switch::Rule>,
}

impl Config {
    /// Returns a member with an enclave if the chain allows it one, the default tuning, and no part of a coin.
    pub fn new(chain: Arc<Chain>, me: MemberId, signer: Arc<dyn Signer>) -> Self {
        let has_enclave = chain.allows_enclave(me);
        Self {
            chain,
            me,
            signer,
            has_enclave,
            enclave_outlives_host: true,
            coin_secrets: Vec::new(),
            tuning: Tuning::default(),
            #[cfg(any(test, feature = "rule-switches"))]
            without_rule: None,
        }
    }

    /// Takes this member's part of the coin, unless that is invalid. Whoever proposed the era has dealt its coin, and a
    /// newcomer has signed nothing. Shares of an invalid part would only cost the others checks, so none are sent.
    pub fn set_coin_secrets(&mut self, secrets: Vec<CoinSecret>) {
        let is_valid = self.chain.genesis().is_coin_part(self.chain.scheme(), self.me, &secrets);
        self.coin_secrets = if is_valid { secrets } else { Vec::new() };
    }

    pub(crate) fn committee(&self) -> &Committee {
        self.chain.committee()
    }

    pub(crate) fn switch(&self) -> Switch {
        Switch {
            #[cfg(any(test, feature = "rule-switches"))]
            without_rule: self.without_rule,
        }
    }

    pub(crate) fn sign(&self, statement: &impl Statement) -> Signature {
        self.signer.sign(&self.chain.message(statement))
    }
}

/// These are the choices on which members need not agree.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// A late mark lasts for this many rounds. The paper calls it ρ.
    pub rho_rounds: u64,
    pub shares: Shares,
    /// The limit on what is accepted and not yet ordered. Each transaction counts for
    /// [`crate::TRANSACTION_OVERHEAD_BYTES`] above its size.
    pub mempool_bytes: usize,
    /// Rounds go on for this long after the last transaction, so that the next one finds them running.
    pub linger_us: u64,
    /// In a recovery, the peers' witnesses may take this much at first. It is shared evenly among the members.
    pub witness_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            rho_rounds: 100,
            shares: Shares::Adaptive,
            mempool_bytes: 32 << 20,
            linger_us: 1_000_000,
            witness_bytes: 512 << 20,
        }
    }
}

/// When a member sends the body of its share of a vertex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shares {
    /// Every share goes with its body to all at once, as in the paper.
    Eager,
    /// A have notice goes at once, and the body only where it is likely to be needed.
    Adaptive,
}
