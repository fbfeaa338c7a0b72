//! A checkpoint holds all that ordering needs to go on from a round, so a member far behind need not replay the DAG.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::crypto::Statement;
use rorqual_types::envelope::SealingKey;
use rorqual_types::{Chain, Digest, Position};

use crate::consensus::{ChosenKey, OrderState};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub order: OrderState,
    /// The end of the log after that round.
    pub tip: Tip,
    /// The first commit that the duplicate window reaches into. The tip's hash chain covers the ids from there on.
    pub window_commit: u64,
}

impl Checkpoint {
    pub fn position(&self) -> Position {
        self.order.progress.output
    }

    pub fn sealing_key(&self) -> Option<SealingKey> {
        Some(self.chosen_key()?.active_dealing()?.key)
    }

    pub(crate) fn chosen_key(&self) -> Option<&ChosenKey> {
        self.order.progress.interval.sealing.as_ref()
    }

    pub fn id(&self) -> CheckpointId {
        CheckpointId { position: self.position(), digest: Digest::of("rorqual v1 checkpoint state", self) }
    }
}

/// Members sign this in place of the whole checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CheckpointId {
    pub position: Position,
    pub digest: Digest,
}

impl Statement for CheckpointId {
    const TAG: &'static str = "rorqual v1 checkpoint";
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedCheckpoint {
    pub checkpoint: Checkpoint,
    pub certificate: Certificate<CheckpointId>,
}

impl CertifiedCheckpoint {
    pub fn verify(&self, chain: &Chain) -> bool {
        self.certificate.statement == self.checkpoint.id()
            && self.certificate.verify(chain)
            && self.checkpoint.order.fits(chain.committee())
    }
}
