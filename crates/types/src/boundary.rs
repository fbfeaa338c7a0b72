//! All that crosses the boundary between a host and its enclave.
//!
//! Each side first sends [`GREETING`], and the host proves its key in the enclave crate's handshake. Then each request
//! gets one response, in order. Each is a [`Framed`] encoding after its length as 4 big-endian bytes.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::codec::{self, Blob, DecodeError, Framed};
use crate::commit::CertifiedLeaves;
use crate::crypto::{AckTag, Identity, PublicKey, Statement};
use crate::dealing::{Dealing, SignedDealing};
use crate::envelope::Plaintexts;
use crate::era::Era;
pub use crate::platform::Platform;
use crate::{Digest, Genesis, MemberId, Payload, Position, SignedHeader, Term};

/// Its last byte is the version of this format.
pub const GREETING: [u8; 16] = *b"rorqual-enclave\x02";

/// "This is what seals this member's vertices in this term." Evidence binds it, and hosts echo it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct KeyClaim {
    pub member: MemberId,
    pub term: Term,
    pub mode: Mode,
}

/// How a member's vertices are sealed for a whole term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Mode {
    Enclave {
        platform: Platform,
        identity: Identity,
    },
    /// By the other hosts' votes.
    Host,
}

impl KeyClaim {
    pub fn identity(&self) -> Option<&Identity> {
        match &self.mode {
            Mode::Enclave { identity, .. } => Some(identity),
            Mode::Host => None,
        }
    }

    pub fn platform(&self) -> Option<Platform> {
        match self.mode {
            Mode::Enclave { platform, .. } => Some(platform),
            Mode::Host => None,
        }
    }

    pub fn has_key(&self, key: &PublicKey) -> bool {
        self.identity().is_some_and(|identity| identity.signing == *key)
    }
}

impl Statement for KeyClaim {
    const TAG: &'static str = "rorqual v1 echo";
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// The first one binds the enclave to a chain and a member. Later ones must repeat it, or name a later era of that
    /// chain, for which the enclave begins again with new keys.
    Open {
        genesis: Genesis,
        member: MemberId,
    },
    Attest {
        term: Term,
    },
    /// Encode and sign vertex bodies, in ascending order of position.
    Disperse {
        body_lengths: Vec<u32>,
        #[borsh(skip)]
        bodies: Blob,
    },
    Acks {
        position: Position,
        acks: Vec<(MemberId, AckTag)>,
    },
    /// Make a sealing key, and split it among the hosts. The same enclave always makes the same.
    Deal,
    /// Take the chain's sealing key from the hosts' parts, each masked for this enclave.
    Restore {
        dealing: Dealing,
        parts: Vec<(MemberId, Vec<u8>)>,
    },
    Unseal {
        proof: CertifiedLeaves,
        #[borsh(skip)]
        envelopes: Payload,
    },
    /// As `Restore`, for the key that this era inherits. The parts are numbered as in `dealt_in`, that key's era.
    Inherit {
        dealt_in: Genesis,
        dealing: Dealing,
        parts: Vec<(MemberId, Vec<u8>)>,
    },
    /// As `Unseal`, on the certificate of this era or an earlier one, and with no key of an era after `newest_key`.
    UnsealAcrossEras {
        certified_in: Genesis,
        newest_key: Era,
        proof: CertifiedLeaves,
        #[borsh(skip)]
        envelopes: Payload,
    },
    /// Restore a key that is not active yet, and say whether all of its dealing is true. Only under rules 2 and later.
    Check {
        dealing: Dealing,
        parts: Vec<(MemberId, Vec<u8>)>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Response {
    /// `signed` is the counter: the position of the last vertex signed.
    Opened {
        platform: Platform,
        identity: Identity,
        signed: Position,
    },
    Evidence {
        term: Term,
        evidence: Vec<u8>,
    },
    Dispersed(Vec<SignedHeader>),
    /// `enough` says that the enclave wants no more Acks for this position.
    AcksTaken {
        position: Position,
        enough: bool,
    },
    Refused(Refusal),
    Dealt(SignedDealing),
    /// Whether it holds that key now.
    Restored(bool),
    Unsealed {
        /// [`batch_digest`](crate::envelope::batch_digest) of the envelopes, so that a late answer is never taken for
        /// another request's.
        batch: Digest,
        plaintexts: Plaintexts,
    },
    /// Whether it holds the earlier eras' keys now.
    Inherited(bool),
    /// For the dealing with this digest. The verdict is `None` while the true parts are too few.
    Checked {
        dealing: Digest,
        is_true: Option<bool>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the enclave has not been opened")]
    NotOpen,
    #[error("the enclave already serves another member or chain; start one for this member")]
    OtherOwner,
    #[error("the request is malformed")]
    Malformed,
    #[error("the enclave has already signed up to {0}")]
    AlreadySigned(Position),
    #[error("the platform gave no evidence; the enclave's standard error says why")]
    NoEvidence,
    #[error("this host's key is not that of the member it names")]
    NotThatMember,
    #[error("the enclave does not hold the sealing key")]
    NoSealingKey,
    #[error("the transactions are not proved to be in a certified commit")]
    NotCertified,
}

impl Framed for Request {
    fn blob(&self) -> Option<&Blob> {
        match self {
            Self::Disperse { bodies, .. } => Some(bodies),
            Self::Unseal { envelopes, .. } | Self::UnsealAcrossEras { envelopes, .. } => Some(envelopes.blob()),
            _ => None,
        }
    }

    fn attach(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        match self {
            Self::Disperse { bodies, .. } => *bodies = rest.into(),
            Self::Unseal { envelopes, .. } | Self::UnsealAcrossEras { envelopes, .. } => {
                *envelopes = Payload::parse(rest)?
            }
            _ => codec::no_blob(&rest)?,
        }
        Ok(())
    }
}

impl Framed for Response {
    fn blob(&self) -> Option<&Blob> {
        None
    }

    fn attach(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        codec::no_blob(&rest)
    }
}
