//! Public keys and signatures as plain bytes, and the traits for what signs and what is signed.

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::Digest;

/// Checks signatures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct PublicKey(pub [u8; 32]);

/// Lets another party agree on a secret with this key's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct ExchangeKey(pub [u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signature(pub [u8; 64]);

/// Holds the public keys of a host or of an enclave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Identity {
    pub signing: PublicKey,
    pub exchange: ExchangeKey,
}

/// Holds the secret keys behind an [`Identity`].
pub trait Signer: Send + Sync {
    fn identity(&self) -> Identity;
    fn sign(&self, message: &Digest) -> Signature;
    /// Returns the secret that this signer shares with the owner of `other`.
    fn agree(&self, other: &ExchangeKey) -> Zeroizing<[u8; 32]>;
}

/// This is implemented by each value that is signed. The signature covers the tag and the genesis hash too.
pub trait Statement: BorshSerialize {
    /// Differs for each kind of statement, so that a signature on one kind is never valid for another.
    const TAG: &'static str;
}
