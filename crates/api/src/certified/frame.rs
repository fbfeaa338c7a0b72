//! The frames of `GET /v1/certified`, which sends a run of headers, then each of those commits, then the next run.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::{Buf, Bytes, BytesMut};
use rorqual_protocol::opening_proof::OpeningProof;
use rorqual_types::commit::{Certificate, CommitHeader, Tip, committee_digest, ids_root};
use rorqual_types::envelope::{Plaintexts, is_envelope};
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{Chain, Payload, TransactionId, codec};

use crate::fault::Forged;

pub const CERTIFIED_V1: &str = "application/vnd.rorqual.certified.v1";
/// The second format adds the proofs of openings, and keep-alives.
pub const CERTIFIED_V2: &str = "application/vnd.rorqual.certified.v2";

/// A run is a list of consecutive headers, with a certificate for the last.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Run {
    pub headers: Vec<CommitHeader>,
    pub certificate: Certificate<Tip>,
}

impl Run {
    /// Checks that the run starts at commit `next`, and that the members of its era certified it. `last` is the commit
    /// before `next`, if the reader has it.
    pub fn check(&self, chain: &Chain, next: u64, last: Option<&CommitHeader>) -> Result<(), Forged> {
        let require = |holds: bool, why| holds.then_some(()).ok_or(Forged(why));
        let starts = |first: &CommitHeader| first.index == next && last.is_none_or(|it| it.tip().is_followed_by(first));
        require(self.headers.first().is_some_and(starts), "its commits do not go on from the last one")?;
        require(self.certificate.statement.ends_with(&self.headers), "its commits do not lead to the certified one")?;
        require(self.certificate.certifies(chain), "a quorum of the members has not signed its certificate")?;
        let is_other_end = |end: &CommitHeader| self.headers.iter().any(|it| it.index == end.index && it != end);
        let mut ends_of_eras = chain.eras().filter_map(Chain::succession).take_while(|it| it.tip().commits > next);
        let misses_an_end = ends_of_eras.any(|it| it.last_commit().is_some_and(|end| is_other_end(&end)));
        require(!misses_an_end, "its commits do not lead to the next era")?;
        let era = self.certificate.era(chain);
        let mut earlier = last.into_iter().chain(self.headers.iter().rev().skip(1));
        require(!earlier.any(|header| ends(era, header)), "it is signed by members whose era had ended")
    }
}

/// Returns whether `header` is in or after `era`, and names another committee for the next commit.
fn ends(era: &Chain, header: &CommitHeader) -> bool {
    header.index >= era.first_commit() && header.next_committee != committee_digest(era)
}

/// Returns the ids of `transactions`, if they are those that `header` commits to.
pub fn check_transactions(header: &CommitHeader, transactions: &Payload) -> Result<Vec<TransactionId>, Forged> {
    let ids = (transactions.count() == header.transaction_count as usize).then(|| transactions.ids());
    ids.filter(|ids| ids_root(ids) == header.ids_root)
        .ok_or(Forged("its transactions are not those that were certified"))
}

/// Returns whether any transaction is sealed, in which case the commit is followed by its opening.
pub fn has_envelope(transactions: &Payload) -> bool {
    transactions.may_hold_envelope() && transactions.iter().any(is_envelope)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Run(Run),
    Transactions(Payload),
    Opening(Plaintexts),
    /// This frame follows each opening in the second format, and holds `None` if the node will never have a proof.
    OpeningProof(Option<OpeningProof>),
    /// This frame comes between commits in the second format, while there is nothing to send.
    KeepAlive,
}

impl Frame {
    const PREFIX_BYTES: usize = 5;

    /// Returns the encoding in pieces: the frame's kind, its length as 4 big-endian bytes, and its body.
    pub fn pieces(&self) -> Vec<Bytes> {
        let (kind, body) = match self {
            Self::Run(run) => (0, vec![codec::to_vec(run).into()]),
            Self::Transactions(transactions) => (1, transactions.blob().chunks().to_vec()),
            Self::Opening(plaintexts) => (2, vec![codec::to_vec(plaintexts).into()]),
            Self::OpeningProof(proof) => (3, vec![codec::to_vec(proof).into()]),
            Self::KeepAlive => (4, Vec::new()),
        };
        let length = body.iter().map(Bytes::len).sum::<usize>() as u32;
        [[&[kind][..], &length.to_be_bytes()].concat().into()].into_iter().chain(body).collect()
    }

    /// Takes the first frame off `stream`. Returns `None` if more bytes are needed.
    pub fn take(stream: &mut BytesMut) -> Result<Option<Self>, Forged> {
        const MALFORMED: Forged = Forged("it is malformed");
        let Some(mut prefix) = stream.get(..Self::PREFIX_BYTES) else { return Ok(None) };
        let kind = prefix.get_u8();
        let length = prefix.get_u32() as usize;
        if length > MAX_FRAME_BYTES {
            return Err(MALFORMED);
        }
        if stream.len() < Self::PREFIX_BYTES + length {
            return Ok(None);
        }
        stream.advance(Self::PREFIX_BYTES);
        let body = stream.split_to(length).freeze();
        let frame = match kind {
            0 => borsh::from_slice(&body).ok().map(Self::Run),
            1 => Payload::parse(body).ok().map(Self::Transactions),
            2 => borsh::from_slice(&body).ok().map(Self::Opening),
            3 => borsh::from_slice(&body).ok().map(Self::OpeningProof),
            4 => body.is_empty().then_some(Self::KeepAlive),
            _ => None,
        };
        frame.map(Some).ok_or(MALFORMED)
    }
}
