//! What a member needs to read back from its store.

use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{Digest, Payload, Position, SignedVertex, Slot, TransactionId};

use crate::opening_proof::{Opening, OpeningProof};

/// Reads what [`crate::Record`]s have stored. A method returns `None` for what was never stored or has been pruned.
pub trait Archive {
    /// Returns the first `limit` slots with a stored vertex from a position on, in ascending order.
    fn slots(&self, from: Position, limit: usize) -> Vec<Slot>;
    fn vertex(&self, slot: Slot) -> Option<Arc<SignedVertex>>;
    /// Returns the first commit whose transactions are kept.
    fn first_commit(&self) -> u64;
    fn header(&self, commit: u64) -> Option<CommitHeader>;
    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>>;
    fn transactions(&self, commit: u64) -> Option<Payload>;
    /// Returns the first certificate that covers this commit.
    fn next_certificate(&self, commit: u64) -> Option<Certificate<Tip>>;
    fn opening(&self, commit: u64) -> Option<Arc<Opening>>;
    fn opening_proof(&self, commit: u64) -> Option<Arc<OpeningProof>>;

    /// Returns the digest of a stored vertex. A store on disk should not read the payload for that.
    fn digest(&self, slot: Slot) -> Option<Digest> {
        Some(self.vertex(slot)?.endorsement.digest())
    }

    /// Returns the certificate of the tip that ends with exactly this commit.
    fn certificate(&self, commit: u64) -> Option<Certificate<Tip>> {
        self.next_certificate(commit).filter(|certificate| certificate.statement.commits == commit + 1)
    }
}
