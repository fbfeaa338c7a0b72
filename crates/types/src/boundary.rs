//! The messages that cross the boundary between a host and its enclave.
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

/// Starts each connection, from both sides. Its last byte is the version of this format.
pub const GREETING: [u8; 16] = *b"rorqual-enclave\x03";
/// An enclave of the version before puts no MAC on its answers. On a Unix socket, where none is needed, it still serves.
pub const EARLIER_GREETING: [u8; 16] = *b"rorqual-enclave\x02";

/// Returns what an enclave signs to show that it is the other end of the connection with this transcript.
pub fn connection_message(transcript: &Digest, enclave: &Identity) -> Digest {
    Digest::of("rorqual v1 enclave connection", &(transcript, enclave))
}

/// States what endorses one member's vertices in one term. An enclave's evidence binds it, and hosts echo it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct KeyClaim {
    pub member: MemberId,
    pub term: Term,
    pub mode: Mode,
}

/// Says how a member's vertices are endorsed for a whole term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Mode {
    /// The enclave with these keys signs them.
    Enclave { platform: Platform, identity: Identity },
    /// The hosts vote on them.
    Host,
}

impl KeyClaim {
    /// Returns the enclave's keys, or `None` for a member without an enclave.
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

    /// Returns whether it names an enclave with this signing key.
    pub fn has_key(&self, key: &PublicKey) -> bool {
        self.identity().is_some_and(|identity| identity.signing == *key)
    }
}

impl Statement for KeyClaim {
    const TAG: &'static str = "rorqual v1 echo";
}

/// A host asks one of these of its enclave.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Attaches a host. The first such request binds the enclave to a chain and a member. Later ones must repeat it, or
    /// name a later era of that chain, for which the enclave begins again with new keys.
    Attach { genesis: Genesis, member: MemberId },
    /// Asks for evidence that binds the enclave's [`KeyClaim`] for this term.
    Attest { term: Term },
    /// Asks the enclave to encode and sign vertex bodies, in ascending order of position.
    Disperse {
        body_lengths: Vec<u32>,
        #[borsh(skip)]
        bodies: Blob,
    },
    /// Passes on other hosts' Acks for the vertex at this position, so that it earns no delay mark.
    Acks { position: Position, acks: Vec<(MemberId, AckTag)> },
    /// Asks the enclave to make a sealing key, and split it among the hosts. The same enclave always makes the same
    /// key.
    Deal,
    /// Asks the enclave to restore the chain's sealing key from the hosts' parts, each masked for this enclave.
    Restore { dealing: Dealing, parts: Vec<(MemberId, Vec<u8>)> },
    /// Asks for the plaintexts of envelopes that `proof` shows to be in certified commits.
    Unseal {
        proof: CertifiedLeaves,
        #[borsh(skip)]
        envelopes: Payload,
    },
    /// Acts as `Restore` does, for the key that this era inherits. The parts are numbered as in `dealt_in`, that key's
    /// era.
    Inherit { dealt_in: Genesis, dealing: Dealing, parts: Vec<(MemberId, Vec<u8>)> },
    /// Acts as `Unseal` does, on the certificate of this era or an earlier one. It uses no key of an era after
    /// `newest_key`.
    UnsealAcrossEras {
        certified_in: Genesis,
        newest_key: Era,
        proof: CertifiedLeaves,
        #[borsh(skip)]
        envelopes: Payload,
    },
    /// Asks the enclave to restore a key that is not active yet, and to say whether all of its dealing is valid. It is
    /// used only under rules 2 and later.
    Check { dealing: Dealing, parts: Vec<(MemberId, Vec<u8>)> },
}

/// An enclave gives one of these for each request.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Response {
    /// The host is attached. `signed` is the enclave's counter: the position of the last vertex that it signed.
    Attached {
        platform: Platform,
        identity: Identity,
        signed: Position,
    },
    Evidence {
        term: Term,
        evidence: Vec<u8>,
    },
    /// Holds a signed header for each body of the request, in order.
    Dispersed(Vec<SignedHeader>),
    /// `enough` says that the enclave wants no more Acks for this position.
    AcksTaken {
        position: Position,
        enough: bool,
    },
    Refused(Refusal),
    Dealt(SignedDealing),
    /// Says whether the enclave now holds the dealing's key.
    Restored(bool),
    Unsealed {
        /// This is the [`batch_digest`](crate::envelope::batch_digest) of the envelopes, so that a late answer is never
        /// taken for another request's.
        batch: Digest,
        plaintexts: Plaintexts,
    },
    /// Says whether the enclave now holds the earlier eras' keys.
    Inherited(bool),
    /// Gives the verdict on the dealing with this digest. It is `None` while the valid parts are too few.
    Checked {
        dealing: Digest,
        is_valid: Option<bool>,
    },
    /// The platform is still making the evidence, and the host must ask again.
    Attesting {
        term: Term,
    },
}

/// Says why an enclave did not carry out a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the enclave has not been opened")]
    NotAttached,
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

    fn set_blob(&mut self, rest: Bytes) -> Result<(), DecodeError> {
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

    fn set_blob(&mut self, rest: Bytes) -> Result<(), DecodeError> {
        codec::no_blob(&rest)
    }
}
