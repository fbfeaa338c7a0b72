use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct PublicKey(pub [u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct ExchangeKey(pub [u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signature(pub [u8; 64]);

/// The public keys of a host or of an enclave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Identity {
    pub signing: PublicKey,
    pub exchange: ExchangeKey,
}

pub trait Signer: Send + Sync {
    fn identity(&self) -> Identity;
    fn sign(&self, message: &Digest) -> Signature;
    fn agree(&self, other: &ExchangeKey) -> Zeroizing<[u8; 32]>;
}

/// Something that is signed. The signature covers the tag and the genesis hash too.
pub trait Statement: BorshSerialize {
    const TAG: &'static str;
}
