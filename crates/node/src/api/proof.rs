//! Files that `rorqual verify` checks with the genesis alone: a transaction's place in the certified log, the
//! sealing key, and evidence of a broken enclave.
//!
//! Each says in plain fields what it proves, and holds the proof as Borsh in hex.

use anyhow::{Context, Result, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_protocol::CertifiedCheckpoint;
use rorqual_protocol::message::Equivocation;
use rorqual_types::commit::{Certificate, CommitHeader, IDS_PER_LEAF, Tip, ids_leaves};
use rorqual_types::envelope::SealingKey;
use rorqual_types::{Chain, Digest, TransactionId, codec, merkle};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::model::hex_digest;
use crate::files::text::parse_hex;

const VERSION: u32 = 1;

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
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Inclusion {
    /// The ids that share the transaction's leaf, and that leaf's path to the commit's root.
    leaf: Vec<TransactionId>,
    path: Vec<Digest>,
    /// From its commit to the one that is certified.
    headers: Vec<CommitHeader>,
    certificate: Certificate<Tip>,
}

fn open<T: BorshDeserialize>(version: u32, genesis: Digest, encoded: &str, chain: &Chain) -> Result<T> {
    ensure!(version == VERSION, "it has version {version}, and this program reads version {VERSION}");
    ensure!(genesis == chain.hash(), "it is for genesis {genesis}, and this genesis is {}", chain.hash());
    borsh::from_slice(&parse_hex(encoded)?).ok().context("its encoding is damaged")
}

impl Proof {
    /// `ids` are those of the first header's commit.
    pub fn new(
        genesis: Digest,
        ids: &[TransactionId],
        position: u32,
        headers: Vec<CommitHeader>,
        certificate: Certificate<Tip>,
    ) -> Option<Self> {
        let (id, commit, nth_leaf) =
            (*ids.get(position as usize)?, headers.first()?.index, position as usize / IDS_PER_LEAF);
        let (leaf, (_, path)) =
            (ids.chunks(IDS_PER_LEAF).nth(nth_leaf)?.to_vec(), merkle::root_and_path(ids_leaves(ids), nth_leaf));
        let inclusion = hex::encode(codec::to_vec(&Inclusion { leaf, path, headers, certificate }));
        Some(Self { version: VERSION, genesis, id, commit, position, inclusion })
    }

    /// Returns the header of the transaction's commit.
    pub fn verify(&self, chain: &Chain) -> Result<CommitHeader> {
        let Inclusion { leaf, path, headers, certificate } = open(self.version, self.genesis, &self.inclusion, chain)?;
        let header = headers.first().context("it has no commit")?;
        ensure!(certificate.verify(chain), "a quorum of the members has not signed its certificate");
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

/// One member's certified enclave key has signed two vertices for one round.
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
}

impl BrokenEnclave {
    pub(super) fn new(genesis: Digest, proof: &Equivocation) -> Self {
        let (slot, equivocation) = (proof.slot(), hex::encode(codec::to_vec(proof)));
        let (member, term, round) = (slot.author.0, slot.position.term, slot.position.round);
        Self { version: VERSION, genesis, member, term, round, equivocation }
    }

    pub fn verify(&self, chain: &Chain) -> Result<()> {
        let proof: Equivocation = open(self.version, self.genesis, &self.equivocation, chain)?;
        let Self { member, term, round, .. } = Self::new(self.genesis, &proof);
        ensure!(proof.verify(chain), "it does not show two headers for one slot under a certified key");
        ensure!((member, term, round) == (self.member, self.term, self.round), "it is about another member or round");
        Ok(())
    }
}

/// The chain's sealing key, in a checkpoint that n−f members have signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SealingKeyProof {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    pub public_key: String,
    pub checkpoint: String,
}

impl SealingKeyProof {
    pub(super) fn new(genesis: Digest, certified: &CertifiedCheckpoint) -> Option<Self> {
        let (public_key, checkpoint) =
            (hex::encode(certified.checkpoint.sealing_key()?.0), hex::encode(codec::to_vec(certified)));
        Some(Self { version: VERSION, genesis, public_key, checkpoint })
    }

    pub fn verify(&self, chain: &Chain) -> Result<SealingKey> {
        let certified: CertifiedCheckpoint = open(self.version, self.genesis, &self.checkpoint, chain)?;
        ensure!(certified.verify(chain), "a quorum of the members has not signed its checkpoint");
        let key =
            certified.checkpoint.sealing_key().filter(|key| parse_hex(&self.public_key).is_ok_and(|it| it == key.0));
        key.context("its key is not the one in its checkpoint")
    }
}
