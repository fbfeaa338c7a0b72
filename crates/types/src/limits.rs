//! Limits that every member must share, because they decide which messages are valid.

pub const MAX_MEMBERS: usize = 128;
pub const MAX_TOTAL_WEIGHT: u32 = 1024;

pub const MAX_TRANSACTION_BYTES: usize = 1 << 20;

/// Bounds a vertex's transactions, with their length prefixes.
pub const MAX_PAYLOAD_BYTES: usize = 4 << 20;
pub const MAX_PAYLOAD_TRANSACTIONS: usize = 32_768;

/// Bounds a vertex with its transactions.
pub const MAX_BODY_BYTES: usize = MAX_PAYLOAD_BYTES + (512 << 10);

/// A commit fits one message, so no reader or peer ever needs to hold more.
pub const MAX_COMMIT_BYTES: usize = 7 << 20;
pub const MAX_COMMIT_TRANSACTIONS: usize = 131_072;

/// Bounds the edges of a vertex other than its strong parents.
pub const MAX_WEAK_EDGES: usize = 512;
/// Bounds a vertex's attachment, for each unit of its author's weight. A dealing has a size of its own.
pub const MAX_ATTACHMENT_BYTES: usize = 256;

/// One request to the enclave may carry this many vertices.
pub const MAX_DISPERSAL_VERTICES: usize = 64;

/// Bounds an enclave's evidence. Real evidence with its collateral has up to about 30 KB.
pub const MAX_EVIDENCE_BYTES: usize = 512 << 10;

/// Bounds any one message between members, or between a host and its enclave.
pub const MAX_FRAME_BYTES: usize = 8 << 20;

/// This and [`MAX_TERM`] are far above any real value, and low enough that arithmetic on a peer's numbers cannot
/// overflow.
pub const MAX_ROUND: u64 = 1 << 56;
pub const MAX_TERM: u32 = 1 << 31;

/// Bounds a network's eras: the first, and one for each change.
pub const MAX_ERAS: u32 = 1024;
/// Bounds the encoding of an era's parameters, which are its members and settings.
pub const MAX_PARAMETERS_BYTES: usize = 200 << 10;
/// One recovery convicts at most this many members. Any others are convicted if they break an enclave again.
pub const MAX_RECOVERY_PROOFS: usize = 8;
/// Bounds what a recovery adds to the parameters. A proof with the signatures of the largest committee has under 9 KiB.
pub const MAX_RECOVERY_BYTES: usize = MAX_RECOVERY_PROOFS * (10 << 10);
/// An envelope is unsealed under the newest sealing key or one of those before it: this many keys in all.
pub const LIVE_SEALING_KEYS: usize = 4;
