//! The JSON objects that the API sends.

use rorqual_types::{Digest, TransactionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The body of every error.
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
    /// Null at a follower, and at a member without a seat.
    pub member: Option<u16>,
    pub term: u32,
    pub round: u64,
    pub commits: u64,
    pub certified_commits: u64,
    /// Commits before this one are pruned.
    pub first_commit: u64,
    /// `software`, `none` or the platform.
    pub enclave: String,
    pub warning: Option<String>,
    /// `signing` at a member that is ready, and `following` at such a follower. Else the code of its first problem.
    pub state: String,
    /// Why it is not ready, the gravest first.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// At a follower: how many more commits its nodes have proved to be certified. Null until they have answered.
    #[serde(default)]
    pub lag_commits: Option<u64>,
    /// Why the API's changed settings or files are not in force, if they are not.
    #[serde(default)]
    pub reload_error: Option<String>,
    /// Why the member has stopped for good, if it has.
    pub halted: Option<String>,
    /// The first damage that a read of the store has met.
    pub damage: Option<String>,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// How many changes of members have taken effect. Members are numbered anew in each era.
    #[serde(default)]
    pub era: u32,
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// One of those in docs/operations.md. Later versions may add more.
    pub code: String,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CollateralStatus {
    /// Unix time. `None` if the evidence does not verify with it.
    pub expires_ms: Option<u64>,
    /// What the operator must do.
    pub warning: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Mempool {
    pub transactions: usize,
    pub bytes: usize,
    /// Of those, what has not yet been sent to any peer. It stands high while the uplink is the limit.
    #[serde(default)]
    pub unsent_bytes: usize,
}

/// One member as the member that answers sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct MemberStatus {
    pub member: u16,
    #[serde(default)]
    pub address: String,
    #[serde(default)]
    pub weight: u16,
    pub connected: bool,
    /// Of its certified key in this term, or `none`.
    pub enclave: String,
    pub key_refusal: Option<String>,
    /// Of its latest vertex.
    pub term: Option<u32>,
    pub round: Option<u64>,
    pub anchor: bool,
    pub late: Option<Late>,
    pub equivocated: Option<Equivocated>,
    /// Whether two processes have lately linked to this node with its key.
    #[serde(default)]
    pub duplicated: bool,
    /// Null for the member that answers, and while there is no link.
    #[serde(default)]
    pub link: Option<Link>,
}

/// The link on which the member that answers sends to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Link {
    /// What has been written to it over the last second or two.
    pub bytes_per_second: u64,
    /// The latest, with any queue on the way. Null until the first has been measured.
    pub round_trip_us: Option<u64>,
    /// What waits in the member to be written to it.
    pub backlog_bytes: u64,
}

/// Where its host first signed two vertices for one slot. At most one of them is ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Equivocated {
    pub term: u32,
    pub round: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Late {
    /// Unix time at which the present run of marks began.
    pub since_ms: u64,
    /// Of the latest mark.
    pub term: u32,
    pub round: u64,
    #[serde(flatten)]
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "evidence", rename_all = "snake_case")]
pub enum Evidence {
    /// Its own enclave says so, in the header of this vertex.
    EnclaveMark { header_term: u32, header_round: u64 },
    /// These members sent Delay messages about it.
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
