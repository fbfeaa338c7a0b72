//! Files that `rorqual verify` checks with the genesis alone: a transaction's place in the certified log, the
//! sealing key, and evidence of a broken enclave.
//!
//! Each says in plain fields what it proves, and holds the proof as Borsh in hex.

use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_protocol::CertifiedCheckpoint;
use rorqual_protocol::message::Equivocation;
use rorqual_types::commit::{Certificate, CommitHeader, IDS_PER_LEAF, Tip, ids_leaves};
use rorqual_types::crypto::PublicKey;
use rorqual_types::envelope::SealingKey;
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, TransactionId, codec, merkle};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::changes::{Changes, VERSION, check_origin, follow};
use crate::files::text::{parse_encoded, parse_hex};
use crate::model::hex_digest;

/// Proves that a transaction is at one position of a certified commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Proof {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub id: TransactionId,
    pub commit: u64,
    pub position: u32,
    pub inclusion: String,
    /// These changes of members lead from the genesis to the signers' era.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<String>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Inclusion {
    /// These ids share the transaction's leaf, and `path` leads from that leaf to the commit's root.
    leaf: Vec<TransactionId>,
    path: Vec<Digest>,
    /// These headers run from the transaction's commit to the one that is certified.
    headers: Vec<CommitHeader>,
    certificate: Certificate<Tip>,
}

/// Decodes the body of a proof. It also returns the era that `changes` lead to, or the one that `chain` has in its
/// place.
fn decode_with_era<T: BorshDeserialize>(
    version: u32,
    genesis: Digest,
    changes: &[String],
    encoded: &str,
    chain: &Chain,
) -> Result<(T, Chain)> {
    check_origin(version, genesis, chain)?;
    let known = chain.eras().find(|era| era.era() as usize <= changes.len()).unwrap_or(chain);
    let era = follow(known, changes.get(known.era() as usize..).unwrap_or_default())?;
    Ok((parse_encoded(encoded)?, era))
}

impl Proof {
    /// Builds the proof for the transaction at `position`, if there is one. `ids` are those of the first header's
    /// commit.
    pub fn new(
        chain: &Chain,
        ids: &[TransactionId],
        position: u32,
        headers: Vec<CommitHeader>,
        certificate: Certificate<Tip>,
    ) -> Option<Self> {
        let id = *ids.get(position as usize)?;
        let commit = headers.first()?.index;
        let nth_leaf = position as usize / IDS_PER_LEAF;
        let leaf = ids.chunks(IDS_PER_LEAF).nth(nth_leaf)?.to_vec();
        let (_, path) = merkle::root_and_path(ids_leaves(ids), nth_leaf);
        let Changes { genesis, changes, .. } = Changes::all(certificate.era(chain));
        let inclusion = hex::encode(codec::to_vec(&Inclusion { leaf, path, headers, certificate }));
        Some(Self { version: VERSION, genesis, id, commit, position, inclusion, changes })
    }

    /// Checks the proof, and returns the header of the transaction's commit.
    pub fn verify(&self, chain: &Chain) -> Result<CommitHeader> {
        let (Inclusion { leaf, path, headers, certificate }, era) =
            decode_with_era(self.version, self.genesis, &self.changes, &self.inclusion, chain)?;
        // Members whose era is known to be over can vouch for nothing after it.
        let chain = if era.era() > chain.era() { &era } else { chain };
        let header = headers.first().context("it has no commit")?;
        ensure!(certificate.certifies(chain), "a quorum of the members has not signed its certificate");
        ensure!(certificate.statement.ends_with(&headers), "its commits do not lead to the certified one");
        let position = self.position as usize;
        ensure!(
            header.index == self.commit
                && leaf.get(position % IDS_PER_LEAF) == Some(&self.id)
                && header.has_leaf(position / IDS_PER_LEAF, &leaf, &path),
            "the transaction is not at that position of that commit"
        );
        Ok(*header)
    }
}

/// Proves that one member's certified enclave key has signed two vertices for one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BrokenEnclave {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    pub member: u16,
    pub term: u32,
    pub round: u64,
    pub equivocation: String,
    /// These changes of members lead from the genesis to the signers' era.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<String>,
}

impl BrokenEnclave {
    pub fn new(era: &Chain, proof: &Equivocation) -> Self {
        let Changes { genesis, changes, .. } = Changes::all(era);
        let slot = proof.slot();
        let equivocation = hex::encode(codec::to_vec(proof));
        let member = slot.author.0;
        let term = slot.position.term;
        let round = slot.position.round;
        Self { version: VERSION, genesis, member, term, round, equivocation, changes }
    }

    /// Returns the era in which the enclave signed twice. `member` is a number of that era.
    pub fn era(&self) -> Era {
        self.changes.len() as Era
    }

    /// Checks the proof, and returns the key of the culprit's host.
    pub fn verify(&self, chain: &Chain) -> Result<PublicKey> {
        let (proof, era): (Equivocation, _) =
            decode_with_era(self.version, self.genesis, &self.changes, &self.equivocation, chain)?;
        let Self { member, term, round, .. } = Self::new(&era, &proof);
        ensure!(proof.verify(&era), "it does not show two headers for one slot under a certified key");
        ensure!((member, term, round) == (self.member, self.term, self.round), "it is about another member or round");
        Ok(era.committee().seat(proof.slot().author).context("it is about no member")?.identity.signing)
    }
}

/// Proves the chain's sealing key, with a checkpoint that n−f members have signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SealingKeyProof {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    pub public_key: String,
    pub checkpoint: String,
    /// These changes of members lead from the genesis to the signers' era.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<String>,
}

impl SealingKeyProof {
    pub fn new(era: &Chain, certified: &CertifiedCheckpoint) -> Option<Self> {
        let Changes { genesis, changes, .. } = Changes::all(era);
        let public_key = hex::encode(certified.checkpoint.sealing_key()?.0);
        let checkpoint = hex::encode(codec::to_vec(certified));
        Some(Self { version: VERSION, genesis, public_key, checkpoint, changes })
    }

    pub fn verify(&self, chain: &Chain) -> Result<SealingKey> {
        let (certified, era): (CertifiedCheckpoint, _) =
            decode_with_era(self.version, self.genesis, &self.changes, &self.checkpoint, chain)?;
        ensure!(era.era() >= chain.era(), "its key is of era {}, and era {} has begun", era.era(), chain.era());
        ensure!(certified.verify(&era), "a quorum of the members has not signed its checkpoint");
        let key =
            certified.checkpoint.sealing_key().filter(|key| parse_hex(&self.public_key).is_ok_and(|it| it == key.0));
        key.context("its key is not the one in its checkpoint")
    }
}
