//! The JSON objects that the API sends.

use std::fmt;

use rorqual_types::{Digest, TransactionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Every error has this body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    pub error: String,
}

/// Answers `POST /v1/transactions`. It has a commit and a position if the client waited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Submitted {
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub id: TransactionId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u32>,
}

/// Answers `POST /v1/batches`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Accepted {
    pub accepted: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Pending,
    Ordered,
    Certified,
}

/// Answers `GET /v1/transactions/ID`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TransactionStatus {
    pub status: Progress,
    pub commit: Option<u64>,
    pub position: Option<u32>,
}

/// Answers `GET /v1/status`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The member's number is null at a follower, and at a member without a seat.
    pub member: Option<u16>,
    pub term: u32,
    pub round: u64,
    pub commits: u64,
    pub certified_commits: u64,
    /// Commits before this one are pruned.
    pub first_commit: u64,
    /// The node's enclave is `software`, `none` or the name of a platform.
    pub enclave: String,
    pub warning: Option<String>,
    /// The state is `signing` at a member that is ready, and `following` at a follower that is. Otherwise it is the
    /// code of the first problem.
    pub state: String,
    /// These say why the node is not ready, the gravest first.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// A follower's nodes have proved this many more commits to be certified. It is null until they have answered.
    #[serde(default)]
    pub lag_commits: Option<u64>,
    /// This says why the API's changed settings or files are not in force, if they are not.
    #[serde(default)]
    pub reload_error: Option<String>,
    /// This says why the member has stopped for good, if it has.
    pub halted: Option<String>,
    /// It is present while the member takes part in a recovery from a broken enclave.
    #[serde(default)]
    pub frozen: Option<Frozen>,
    /// These recoveries have ended an era, the oldest first.
    #[serde(default)]
    pub recoveries: Vec<Recovery>,
    /// These members of the present era may use no enclave, because they have broken one.
    #[serde(default)]
    pub convicted: Vec<u16>,
    /// It is present if this member took back commits when the present era began.
    #[serde(default)]
    pub taken_back: Option<TakenBack>,
    /// This describes the first corruption that a read of the store has met.
    pub damage: Option<String>,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// This many changes of members have taken effect. Members are numbered anew in each era.
    #[serde(default)]
    pub era: u32,
    /// This and `order` are empty from a member whose version has only the defaults.
    #[serde(default)]
    pub broadcast: String,
    #[serde(default)]
    pub order: String,
    /// It is present only for an enclave on SGX, TDX or SEV-SNP.
    pub collateral: Option<CollateralStatus>,
    pub mempool: Mempool,
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// The codes are listed in docs/operations.md. Later versions may add more.
    pub code: String,
    pub message: String,
}

/// Describes a recovery that is under way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Frozen {
    /// The steps are `level`, `end`, `agree` and `resume`.
    pub step: String,
    pub culprits: Vec<Culprit>,
}

/// Describes a recovery that is over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Recovery {
    /// The recovery ended this era.
    pub era: u32,
    /// The log had this many commits then, so the next era begins with the commit of this index.
    pub commits: u64,
    pub culprits: Vec<Culprit>,
}

/// Names a member whose enclave signed two vertices for one round. `/v1/evidence` has the proof.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Culprit {
    /// The member had this number in the era in which it did so.
    pub member: u16,
    /// This is its host's key, which names it in every era.
    pub signing_key: String,
    pub term: u32,
    pub round: u64,
}

/// Names the commits that a member had shown as ordered, and then took back. Other commits get their indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TakenBack {
    pub first: u64,
    pub last: u64,
}

impl fmt::Display for TakenBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last } = self;
        if first == last { write!(f, "commit {first}") } else { write!(f, "commits {first} to {last}") }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CollateralStatus {
    /// The collateral expires at this Unix time. It is null if the evidence does not verify with it.
    pub expires_ms: Option<u64>,
    /// This says what the operator must do.
    pub warning: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Mempool {
    pub transactions: usize,
    pub bytes: usize,
    /// This many of those bytes have not yet been sent to any peer. It stands high while the uplink is the limit.
    #[serde(default)]
    pub unsent_bytes: usize,
}

/// Describes one member as the member that answers sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct MemberStatus {
    pub member: u16,
    #[serde(default)]
    pub address: String,
    #[serde(default)]
    pub weight: u16,
    pub connected: bool,
    /// This is the platform of the member's certified key in this term, or `none`.
    pub enclave: String,
    pub key_refusal: Option<String>,
    /// This and `round` are those of the member's latest vertex.
    pub term: Option<u32>,
    pub round: Option<u64>,
    pub anchor: bool,
    pub late: Option<Late>,
    pub equivocated: Option<Equivocated>,
    /// It is true if two processes have lately linked to this node with that member's key.
    #[serde(default)]
    pub duplicated: bool,
    /// It is null for the member that answers, and while there is no link.
    #[serde(default)]
    pub link: Option<Link>,
}

/// Describes the link on which the member that answers sends to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Link {
    /// This is the rate of writing to the link over the last second or two.
    pub bytes_per_second: u64,
    /// This is the latest round trip, with any queue on the way. It is null until the first has been measured.
    pub round_trip_us: Option<u64>,
    /// This many bytes wait in the member to be written to the link.
    pub backlog_bytes: u64,
}

/// Names the first slot for which a member's host signed two vertices. At most one of them is ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Equivocated {
    pub term: u32,
    pub round: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Late {
    /// The present run of late marks began at this Unix time.
    pub since_ms: u64,
    /// This and `round` are those of the latest late mark.
    pub term: u32,
    pub round: u64,
    #[serde(flatten)]
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "evidence", rename_all = "snake_case")]
pub enum Evidence {
    /// The member's own enclave says that it was late, in the header of this vertex.
    EnclaveMark { header_term: u32, header_round: u64 },
    /// These members sent Delay messages about the late member.
    DelayMessages { from: Vec<u16> },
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
