//! How a host proves its key on each connection, and the MACs that then tie each request and answer to that proof.
//!
//! After the greetings come the enclave's [`Challenge`], the host's [`Proof`] and the enclave's [`Admission`], each in
//! Borsh with no length before it. Where MACs are needed, a tag follows each frame. An answer that attaches the host is
//! then followed by the enclave's signature on the connection too, since anyone can send a challenge.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::Digest;
use rorqual_types::crypto::{ExchangeKey, Identity, Scheme, Signature, Signer};
use zeroize::Zeroizing;

/// The enclave sends this for the host to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Challenge {
    /// This key is new for each connection, so it is the nonce too.
    pub exchange: ExchangeKey,
    pub needs_mac: bool,
}

/// The host answers a challenge with this.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Proof {
    pub host: Identity,
    pub signature: Signature,
}

/// The enclave gives this verdict on a host's proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Admission {
    Admitted,
    WrongSignature,
    OtherHost,
    WeakKey,
}

pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> io::Result<T> {
    borsh::from_slice(bytes).map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "the handshake is malformed"))
}

impl Challenge {
    pub const BYTES: usize = 33;

    /// Returns the host's proof, and its end of the MACs if the connection needs them.
    pub fn answer(&self, host: &dyn Signer) -> io::Result<(Proof, Option<Macs>)> {
        let transcript = self.transcript(&host.identity());
        let macs = self.needs_mac.then(|| Macs::derive(host, &self.exchange, transcript)).transpose()?;
        Ok((Proof { host: host.identity(), signature: host.sign(&transcript) }, macs))
    }

    /// Returns the enclave's end of the MACs, if the connection needs them. `secret` is the signer behind `exchange`.
    pub fn macs(&self, secret: &dyn Signer, host: &Identity) -> io::Result<Option<Macs>> {
        self.needs_mac.then(|| Macs::derive(secret, &host.exchange, self.transcript(host))).transpose()
    }

    pub(crate) fn is_answered_by(&self, proof: &Proof, scheme: &dyn Scheme) -> bool {
        scheme.verify(&proof.host.signing, &self.transcript(&proof.host), &proof.signature)
    }

    fn transcript(&self, host: &Identity) -> Digest {
        Digest::of("rorqual v1 enclave handshake", &(self, host))
    }
}

impl Proof {
    pub const BYTES: usize = 128;
}

impl Admission {
    pub fn into_result(self) -> io::Result<()> {
        let reason = match self {
            Self::Admitted => return Ok(()),
            Self::WrongSignature => "the handshake was changed on its way; check what lies between host and enclave",
            Self::WeakKey => "a key in the handshake is of small order",
            Self::OtherHost => "the enclave serves another host; start one for this member",
        };
        Err(io::Error::new(io::ErrorKind::PermissionDenied, reason))
    }
}

/// Draws challenges from the seed, so that an unproven connection never reaches the platform's device.
pub struct Challenger {
    scheme: &'static dyn Scheme,
    /// The key is boxed, so that a move leaves no copy.
    key: Box<Zeroizing<[u8; 32]>>,
    /// Counts the challenges so far. It only rises, so no challenge repeats.
    issued: u64,
}

impl Challenger {
    pub fn new(scheme: &'static dyn Scheme, seed: &[u8; 32]) -> Self {
        let key = Box::new(Zeroizing::new(blake3::derive_key("rorqual v1 enclave challenges", seed)));
        Self { scheme, key, issued: 0 }
    }

    /// Returns a new challenge, and the secret behind it.
    pub fn issue(&mut self, needs_mac: bool) -> (Challenge, Box<dyn Signer>) {
        self.issued += 1;
        let seed = Zeroizing::new(blake3::keyed_hash(&self.key, &self.issued.to_be_bytes()));
        let secret = self.scheme.signer(seed.as_bytes());
        (Challenge { exchange: secret.identity().exchange, needs_mac }, secret)
    }
}

/// Holds one end of a connection's MACs. Each direction has a key of its own, so no frame can be sent back.
pub struct Macs {
    pub requests: Mac,
    pub answers: Mac,
    /// This names the connection, by its challenge and its host.
    pub transcript: Digest,
}

impl Macs {
    fn derive(own: &dyn Signer, other: &ExchangeKey, transcript: Digest) -> io::Result<Self> {
        let secret = own.agree(other).ok_or_else(|| io::Error::other("the other end's key is of small order"))?;
        let mac = |purpose| {
            let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(purpose));
            Mac { key: Zeroizing::new(hasher.update(&*secret).update(&transcript.0).finalize().into()), frames: 0 }
        };
        Ok(Self { requests: mac("rorqual v1 request key"), answers: mac("rorqual v1 answer key"), transcript })
    }
}

/// Authenticates each frame with its place in the connection, so none can be forged, repeated, dropped or reordered.
pub struct Mac {
    key: Zeroizing<[u8; 32]>,
    /// Counts the frames so far. Both ends keep the same count.
    frames: u64,
}

impl Mac {
    pub const TAG_BYTES: usize = blake3::OUT_LEN;

    /// Counts one more frame, and returns its tag.
    pub fn next_tag(&mut self, frame: &[u8]) -> [u8; Self::TAG_BYTES] {
        self.frames += 1;
        // The number comes last, which keeps the frame aligned for BLAKE3's vector lanes.
        blake3::Hasher::new_keyed(&self.key).update(frame).update(&self.frames.to_be_bytes()).finalize().into()
    }

    /// Counts one more frame, and returns whether `tag` is its tag.
    pub fn verify_next(&mut self, frame: &[u8], tag: &[u8; Self::TAG_BYTES]) -> bool {
        // A `Hash` compares in constant time.
        blake3::Hash::from(self.next_tag(frame)) == *tag
    }
}
