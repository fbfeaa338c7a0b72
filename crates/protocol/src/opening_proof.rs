//! A certificate covers an envelope and not what it opens to. The signatures of f+1 members prove that.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::crypto::{Signature, Statement};
use rorqual_types::envelope::Plaintexts;
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, MemberId, MemberSet};

use crate::Config;

/// One message has at most this many vouchers.
pub(crate) const MAX_VOUCHERS: usize = 256;

/// What the envelopes of one commit open to.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opening {
    pub commit: u64,
    /// There is one entry for each of the commit's envelopes, in order.
    pub plaintexts: Plaintexts,
}

/// Members sign this in place of a whole opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OpeningDigest {
    pub commit: u64,
    pub digest: Digest,
}

impl Statement for OpeningDigest {
    const TAG: &'static str = "rorqual v1 opening";
}

impl OpeningDigest {
    pub fn new(commit: u64, plaintexts: &Plaintexts) -> Self {
        Self { commit, digest: Digest::of("rorqual v1 plaintexts", plaintexts) }
    }
}

/// One member's signature on an opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Voucher {
    pub opening: OpeningDigest,
    pub signature: Signature,
}

impl Voucher {
    pub fn new(config: &Config, opening: &Opening) -> Self {
        let opening = OpeningDigest::new(opening.commit, &opening.plaintexts);
        Self { opening, signature: config.sign(&opening) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct OpeningProof {
    pub opening: OpeningDigest,
    /// The era of the signers. It can be later than the commit's, since a commit opens alike in every era.
    pub era: Era,
    pub signatures: Vec<(MemberId, Signature)>,
}

impl OpeningProof {
    pub fn proves(&self, chain: &Chain, commit: u64, plaintexts: &Plaintexts) -> bool {
        let Some(era) = chain.eras().find(|era| era.era() == self.era) else { return false };
        if !self.signatures.iter().all(|(signer, _)| era.committee().contains(*signer)) {
            return false;
        }
        let signers: MemberSet = self.signatures.iter().map(|(signer, _)| *signer).collect();
        self.era >= chain.era_of(commit).era()
            && signers.len() == self.signatures.len()
            && era.committee().has_correct(signers)
            && self.opening == OpeningDigest::new(commit, plaintexts)
            && self.signatures.iter().all(|(signer, signature)| era.verify_host(*signer, &self.opening, signature))
    }
}
