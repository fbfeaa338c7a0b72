//! Records as the journal keeps them, with extents in place of payloads. New kinds go at the end of each enum.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_protocol::opening_proof::OpeningProof;
use rorqual_protocol::record::{Fact, Opening, Proposal, Snapshot, Source};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{SignedVertex, TransactionId};

use crate::format::Extent;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Entry {
    Accepted { batch: u64, payload: Vec<Extent> },
    Proposed { proposal: Arc<Proposal>, payload: Vec<Extent> },
    Vertex { vertex: Arc<SignedVertex>, payload: Vec<Extent> },
    Fact(Fact),
    Snapshot(Arc<Snapshot>),
    Commit { header: CommitHeader, content: Arc<StoredContent> },
    Certificate(Arc<Certificate<Tip>>),
    Opened(Arc<Opening>),
    OpeningProof(Arc<OpeningProof>),
}

/// Says where a commit's transactions are. The journal leaves out ids that it can compute again.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum StoredContent {
    /// Pairs each source with its vertex's entry. Vertices without transactions are left out.
    Vertices(Vec<(Source, Extent)>),
    /// A peer sent the transactions, and they lie at these extents.
    Fetched(Vec<Extent>),
    /// The peers had pruned the transactions, so only their ids are known.
    Pruned(Vec<TransactionId>),
}
