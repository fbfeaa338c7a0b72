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
    /// Returns the secret that this signer shares with the owner of `other`, or `None` if anyone could compute it.
    fn agree(&self, other: &ExchangeKey) -> Option<Zeroizing<[u8; 32]>>;
}

/// Names a key that does not single out its owner, by that owner's place in a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WeakKey {
    #[error("member {0}'s signing key is of small order or no key at all, so anyone or nobody can sign with it")]
    Signing(usize),
    #[error("member {0}'s exchange key is of small order, so no secret can be sent to it")]
    Exchange(usize),
    #[error("members {0} and {1} have the same exchange key, so one can read the other's secrets")]
    SharedExchange(usize, usize),
}

impl WeakKey {
    pub const FIX: &'static str = "give that member a key from `rorqual keygen`";
}

/// This is implemented by each value that is signed. The signature covers the tag and the genesis hash too.
pub trait Statement: BorshSerialize {
    /// Differs for each kind of statement, so that a signature on one kind is never valid for another.
    const TAG: &'static str;
}
