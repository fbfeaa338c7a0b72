//! What the API sends: its JSON objects, and the binary form of the log.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use rorqual_types::commit::CommitHeader;
use rorqual_types::limits::MAX_COMMIT_BYTES;
use rorqual_types::{Digest, Payload, PayloadError, Round, Term, TransactionId};
use serde::{Deserialize, Serialize};

/// The `Accept` value that chooses the binary form of `/v1/commits`.
pub const BINARY_COMMITS: &str = "application/vnd.rorqual.commits.v1";
pub const JSON_LINES: &str = "application/x-ndjson";

/// The body of every error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}

/// Answers `POST /v1/transactions`. It has a commit and a position if the client waited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Submitted {
    #[serde(with = "hex_digest")]
    pub id: TransactionId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u32>,
}

/// Answers `POST /v1/batches`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accepted {
    pub accepted: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Pending,
    Ordered,
    Certified,
}

/// Answers `GET /v1/transactions/ID`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionStatus {
    pub status: Progress,
    pub commit: Option<u64>,
    pub position: Option<u32>,
}

/// Answers `GET /v1/status`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub member: u16,
    pub term: Term,
    pub round: Round,
    pub commits: u64,
    pub certified_commits: u64,
    /// Commits before this one are pruned.
    pub first_commit: u64,
    /// `software`, `none` or the platform.
    pub enclave: String,
    pub warning: Option<String>,
    /// `signing`, `no_quorum`, `awaiting_key`, `catching_up`, `recovering` or `halted`.
    pub state: String,
    /// Why the member has stopped for good, if it has.
    pub halted: Option<String>,
    /// The first damage that a read of the store has met.
    pub damage: Option<String>,
    #[serde(with = "hex_digest")]
    pub genesis: Digest,
    /// These two are empty from a member whose version has only the defaults.
    #[serde(default)]
    pub broadcast: String,
    #[serde(default)]
    pub order: String,
    /// Only for an enclave on SGX, TDX or SEV-SNP.
    pub collateral: Option<CollateralStatus>,
    pub mempool: Mempool,
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CollateralStatus {
    /// Unix time. `None` if the evidence does not verify with it.
    pub expires_ms: Option<u64>,
    /// What the operator must do.
    pub warning: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mempool {
    pub transactions: usize,
    pub bytes: usize,
}

/// One member as the member that answers sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberStatus {
    pub member: u16,
    pub connected: bool,
    /// Of its certified key in this term, or `none`.
    pub enclave: String,
    pub key_refusal: Option<String>,
    /// Of its latest vertex.
    pub term: Option<Term>,
    pub round: Option<Round>,
    pub anchor: bool,
    pub late: Option<Late>,
    pub equivocated: Option<Equivocated>,
}

/// Where its host first signed two vertices for one slot. At most one of them is ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Equivocated {
    pub term: Term,
    pub round: Round,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Late {
    /// Unix time at which the present run of marks began.
    pub since_ms: u64,
    /// Of the latest mark.
    pub term: Term,
    pub round: Round,
    #[serde(flatten)]
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "evidence", rename_all = "snake_case")]
pub enum Evidence {
    /// Its own enclave says so, in the header of this vertex.
    EnclaveMark { header_term: Term, header_round: Round },
    /// These members sent Delay messages about it.
    DelayMessages { from: Vec<u16> },
}

/// One commit as a client reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub index: u64,
    pub digest: Digest,
    pub previous: Digest,
    pub timestamp_ms: u64,
    pub transactions: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitError {
    #[error("a commit claims {0} bytes; the limit is {MAX_COMMIT_BYTES}")]
    TooLarge(usize),
    #[error("a commit claims {claimed} transactions and has {found}")]
    Count { claimed: usize, found: usize },
    #[error(transparent)]
    Payload(#[from] PayloadError),
}

impl Commit {
    /// In the binary form, this many bytes come before a commit's payload.
    pub const PREFIX_BYTES: usize = 88;

    pub fn new(header: &CommitHeader, transactions: Payload) -> Self {
        let CommitHeader { index, previous, timestamp_ms, .. } = *header;
        Self { index, digest: header.digest(), previous, timestamp_ms, transactions }
    }

    /// The binary form is this, then the payload.
    pub fn binary_prefix(&self) -> Bytes {
        let mut prefix = Vec::with_capacity(Self::PREFIX_BYTES);
        prefix.put_u64(self.index);
        prefix.put_slice(&self.digest.0);
        prefix.put_slice(&self.previous.0);
        prefix.put_u64(self.timestamp_ms);
        prefix.put_u32(self.transactions.count() as u32);
        prefix.put_u32(self.transactions.byte_len() as u32);
        prefix.into()
    }

    /// Takes the first commit off a binary stream, without a copy. `None` means that more bytes are needed.
    pub fn take_binary(stream: &mut BytesMut) -> Result<Option<Self>, CommitError> {
        let Some(mut prefix) = stream.get(..Self::PREFIX_BYTES) else { return Ok(None) };
        let (index, mut digest, mut previous) = (prefix.get_u64(), Digest::default(), Digest::default());
        prefix.copy_to_slice(&mut digest.0);
        prefix.copy_to_slice(&mut previous.0);
        let (timestamp_ms, claimed, bytes) = (prefix.get_u64(), prefix.get_u32() as usize, prefix.get_u32() as usize);
        if bytes > MAX_COMMIT_BYTES {
            return Err(CommitError::TooLarge(bytes));
        }
        if stream.len() < Self::PREFIX_BYTES + bytes {
            return Ok(None);
        }
        stream.advance(Self::PREFIX_BYTES);
        let transactions = Payload::parse(stream.split_to(bytes).freeze())?;
        if transactions.count() != claimed {
            return Err(CommitError::Count { claimed, found: transactions.count() });
        }
        Ok(Some(Self { index, digest, previous, timestamp_ms, transactions }))
    }

    /// The JSON form: one line, in pieces of about 64 KiB, so that the hex of a large commit is never held whole.
    pub fn json_line(self) -> impl Iterator<Item = Bytes> + Send {
        const PIECE_BYTES: usize = 64 << 10;
        let Self { index, digest, previous, timestamp_ms, transactions } = self;
        let mut piece = format!(r#"{{"index":{index},"digest":"{digest}","previous":"{previous}","#).into_bytes();
        piece.extend(format!(r#""timestamp_ms":{timestamp_ms},"transactions":["#).bytes());
        let mut parts = transactions.split(PIECE_BYTES / 2, usize::MAX).into_iter().peekable();
        let mut separator = "";
        let mut ended = false;
        std::iter::from_fn(move || {
            if ended {
                return None;
            }
            let part = parts.next().unwrap_or_default();
            piece.reserve(2 * part.byte_len() + 3);
            for transaction in part.iter() {
                piece.extend(std::mem::replace(&mut separator, ",").bytes().chain(*b"\""));
                let start = piece.len();
                piece.resize(start + 2 * transaction.len(), 0);
                hex::encode_to_slice(transaction, &mut piece[start..]).expect("hex is twice as long");
                piece.push(b'"');
            }
            ended = parts.peek().is_none();
            if ended {
                piece.extend(b"]}\n");
            }
            Some(std::mem::take(&mut piece).into())
        })
    }
}

pub(crate) mod hex_digest {
    use rorqual_types::Digest;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(digest: &Digest, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(digest)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Digest, D::Error> {
        Digest::from_hex(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("expected 64 hex digits"))
    }
}
