//! How a host proves its key on each connection, and the MAC that then ties its requests to that proof.
//!
//! After the greetings come the enclave's [`Challenge`], the host's [`Proof`] and the enclave's [`Admission`], each in
//! Borsh with no length before it.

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
}

pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> io::Result<T> {
    borsh::from_slice(bytes).map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "the handshake is malformed"))
}

impl Challenge {
    pub const BYTES: usize = 33;

    /// Returns the host's proof, and its end of the MAC if the connection needs one.
    pub fn answer(&self, host: &dyn Signer) -> (Proof, Option<RequestMac>) {
        let transcript = self.transcript(&host.identity());
        let mac = self.needs_mac.then(|| RequestMac::derive(&host.agree(&self.exchange), &transcript));
        (Proof { host: host.identity(), signature: host.sign(&transcript) }, mac)
    }

    /// Returns the enclave's end of the MAC, if the connection needs one. `secret` is the signer behind `exchange`.
    pub fn request_mac(&self, secret: &dyn Signer, host: &Identity) -> Option<RequestMac> {
        self.needs_mac.then(|| RequestMac::derive(&secret.agree(&host.exchange), &self.transcript(host)))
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

/// Authenticates each request with its place in the connection, so none can be forged, repeated, dropped or reordered.
pub struct RequestMac {
    key: Zeroizing<[u8; 32]>,
    /// Counts the requests so far. Both ends keep the same count.
    requests: u64,
}

impl RequestMac {
    pub const TAG_BYTES: usize = blake3::OUT_LEN;

    fn derive(secret: &[u8; 32], transcript: &Digest) -> Self {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key("rorqual v1 request key"));
        Self { key: Zeroizing::new(hasher.update(secret).update(&transcript.0).finalize().into()), requests: 0 }
    }

    /// Counts one more request, and returns its tag.
    pub fn next_tag(&mut self, request: &[u8]) -> [u8; Self::TAG_BYTES] {
        self.requests += 1;
        // The number comes last, which keeps the request aligned for BLAKE3's vector lanes.
        blake3::Hasher::new_keyed(&self.key).update(request).update(&self.requests.to_be_bytes()).finalize().into()
    }

    /// Counts one more request, and returns whether `tag` is its tag.
    pub fn verify_next(&mut self, request: &[u8], tag: &[u8; Self::TAG_BYTES]) -> bool {
        // A `Hash` compares in constant time.
        blake3::Hash::from(self.next_tag(request)) == *tag
    }
}
