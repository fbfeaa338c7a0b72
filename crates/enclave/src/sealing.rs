//! The sealing key: dealing one, restoring the chain's from the hosts' parts, and unsealing what is certified.

use alloc::vec::Vec;

use curve25519_dalek::Scalar;
use rorqual_types::boundary::{Refusal, Response};
use rorqual_types::commit::CertifiedLeaves;
use rorqual_types::crypto::Signer;
use rorqual_types::dealing::{Dealing, PartChannel, SignedDealing, part_digest};
use rorqual_types::envelope::{SealingKey, UnsealingKey, batch_digest};
use rorqual_types::era::Era;
use rorqual_types::interpolation::Interpolation;
use rorqual_types::{Chain, Digest, MemberId, MemberSet, Payload, Rules, transaction_id};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::Hardware;
use crate::dealer::{self, Stream};
use crate::keys::Keys;

/// Holds the sealing keys of one enclave in one era.
pub(crate) struct Sealing {
    /// The key that this enclave deals follows from this seed, so it is always the same.
    dealing_seed: Zeroizing<[u8; 32]>,
    /// Holds the earlier eras' keys, from the dealing that the genesis names. Only these are passed on in a dealing.
    inherited: Option<Keys>,
    /// Holds the keys of the dealing that the host gave: this era's key, and the earlier ones again.
    restored: Option<(SealingKey, Keys)>,
}

impl Sealing {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self {
            dealing_seed: Zeroizing::new(blake3::derive_key("rorqual v1 dealing seed", seed)),
            inherited: None,
            restored: None,
        }
    }

    /// Deals this enclave's key, and keeps nothing. If that key is chosen, the dealer restores it as any enclave does.
    pub fn deal(&self, chain: &Chain, own: &dyn Signer) -> Result<SignedDealing, Refusal> {
        let mut stream = Stream::new(&self.dealing_seed);
        let secret = Zeroizing::new(stream.scalar());
        let dealing = match chain.genesis().rules() {
            Rules::V1 => dealer::split(chain, &secret, &mut stream, own, self.earlier_keys(chain)?),
            Rules::V2 | Rules::V3 => dealer::deal(chain, &secret, self.earlier_keys(chain)?),
        };
        Ok(SignedDealing { signature: own.sign(&chain.message(&dealing)), dealing })
    }

    /// Returns the keys that a dealing in this era must pass on. It fails if there are some and it lacks them.
    fn earlier_keys(&self, chain: &Chain) -> Result<Option<&Keys>, Refusal> {
        inherited_digest(chain).map(|_| self.inherited.as_ref().ok_or(Refusal::NoSealingKey)).transpose()
    }

    /// Returns whether a dealing is valid, or `None` while the valid parts are too few. It deals the restored secret
    /// again: if that gives the same bytes, every host's part is valid, and so are the earlier keys.
    pub fn check(
        &mut self,
        hardware: &dyn Hardware,
        chain: &Chain,
        own: &dyn Signer,
        dealing: &Dealing,
        parts: &[(MemberId, Vec<u8>)],
    ) -> Result<Option<bool>, Refusal> {
        let earlier = self.earlier_keys(chain)?;
        let Some(secret) = join(hardware, chain, own, (chain, dealing), parts)? else { return Ok(None) };
        let is_valid =
            hardware.declassify(dealer::deal(chain, &secret, earlier).digest().0.ct_eq(&dealing.digest().0).into());
        // It is likely to become the chain's key, and can then unseal without a second round of parts.
        if is_valid && self.restored.is_none() {
            let keys = Keys::unmask(chain, secret.as_bytes(), dealing.earlier_keys(chain.committee()));
            self.restored = keys.map(|keys| (dealing.key, keys));
        }
        Ok(Some(is_valid))
    }

    /// Restores a dealing's key, and returns whether it now holds that. The dealing is only its host's word, which can
    /// harm no other member: correct hosts mask parts of the chain's key alone.
    pub fn restore(
        &mut self,
        hardware: &dyn Hardware,
        chain: &Chain,
        own: &dyn Signer,
        dealing: &Dealing,
        parts: &[(MemberId, Vec<u8>)],
    ) -> Result<bool, Refusal> {
        if self.restored.as_ref().is_some_and(|(held, _)| *held == dealing.key) {
            return Ok(true);
        }
        let keys = rebuild(hardware, chain, own, (chain, dealing), parts)?;
        Ok(keys.map(|keys| self.restored = Some((dealing.key, keys))).is_some())
    }

    /// Restores the earlier eras' keys from the dealing that the genesis names, and returns whether it now holds them.
    pub fn inherit(
        &mut self,
        hardware: &dyn Hardware,
        chain: &Chain,
        own: &dyn Signer,
        (dealt_in, dealing): (&Chain, &Dealing),
        parts: &[(MemberId, Vec<u8>)],
    ) -> Result<bool, Refusal> {
        let latest = chain.earlier_eras().iter().rposition(|era| era.has_key);
        if inherited_digest(chain) != Some(dealing.digest()) || latest != Some(dealt_in.era() as usize) {
            return Err(Refusal::Malformed);
        }
        if self.inherited.is_none() {
            self.inherited = rebuild(hardware, chain, own, (dealt_in, dealing), parts)?;
        }
        Ok(self.inherited.is_some())
    }

    /// Unseals envelopes only if they are in certified commits, which is the one rule that keeps a transaction secret.
    /// Only a plaintext or "void" leaves, and never a key, or a copied key header that was ordered early would unseal
    /// someone else's envelope.
    ///
    /// An era's certificate unseals nothing that is sealed to a later era's key, so former members can read nothing
    /// new.
    pub fn unseal(
        &self,
        certified_in: &Chain,
        newest_key: Era,
        proof: &CertifiedLeaves,
        envelopes: &Payload,
    ) -> Result<Response, Refusal> {
        // The inherited keys go first, since under rules 1 nobody has checked a later dealing's copy of them.
        let mut held = self.inherited.iter().chain(self.restored.as_ref().map(|(_, keys)| keys));
        let keys = held.find_map(|keys| keys.live_with(newest_key)).ok_or(Refusal::NoSealingKey)?;
        let certified =
            proof.verify(certified_in).filter(|_| newest_key <= certified_in.era()).ok_or(Refusal::NotCertified)?;
        let ids: Vec<_> = envelopes.iter().map(transaction_id).collect();
        if !ids.iter().all(|id| certified.binary_search(id).is_ok()) {
            return Err(Refusal::NotCertified);
        }
        let network = certified_in.root();
        let plaintexts = envelopes.iter().map(|it| keys.iter().find_map(|key| key.unseal(&network, it))).collect();
        Ok(Response::Unsealed { batch: batch_digest(&ids), plaintexts })
    }
}

fn inherited_digest(chain: &Chain) -> Option<Digest> {
    chain.genesis().ancestry()?.inherited
}

/// Returns a dealing's keys, or `None` while the valid parts are too few or give another key than the dealing's.
fn rebuild(
    hardware: &dyn Hardware,
    chain: &Chain,
    own: &dyn Signer,
    (dealt_in, dealing): (&Chain, &Dealing),
    parts: &[(MemberId, Vec<u8>)],
) -> Result<Option<Keys>, Refusal> {
    let Some(secret) = join(hardware, chain, own, (dealt_in, dealing), parts)? else { return Ok(None) };
    if !hardware.declassify(UnsealingKey::derive(secret.as_bytes()).1.0.ct_eq(&dealing.key.0).into()) {
        return Ok(None);
    }
    let earlier = dealing.earlier_keys(dealt_in.committee());
    Keys::unmask(dealt_in, secret.as_bytes(), earlier).map(Some).ok_or(Refusal::Malformed)
}

/// Returns the secret, once the valid parts are enough. They are masked for this enclave in its own era, `chain`.
fn join(
    hardware: &dyn Hardware,
    chain: &Chain,
    own: &dyn Signer,
    (dealt_in, dealing): (&Chain, &Dealing),
    parts: &[(MemberId, Vec<u8>)],
) -> Result<Option<Zeroizing<Scalar>>, Refusal> {
    let committee = dealt_in.committee();
    if !dealing.fits(committee) || parts.len() > committee.size() {
        return Err(Refusal::Malformed);
    }
    let mut holders = MemberSet::EMPTY;
    let mut points = Vec::new();
    let mut values = Zeroizing::new(Vec::with_capacity(committee.total_weight() as usize));
    for (member, masked) in parts {
        let (Some(seat), Some(dealt)) = (committee.seat(*member), dealing.parts.get(member.index())) else {
            continue;
        };
        if committee.has_correct(holders) || holders.contains(*member) || masked.len() != dealt.masked.len() {
            continue;
        }
        let way = PartChannel { own, from: seat.identity.exchange, to: own.identity().exchange };
        let Some(part) = way.mask(chain, &dealing.key, masked) else { continue };
        if hardware.declassify(part_digest(&part).0.ct_eq(&dealt.digest.0).into()) {
            holders.insert(*member);
            points.extend(committee.units(*member).map(|unit| unit + 1));
            values.extend(part.as_chunks().0.iter().map(|bytes| [Scalar::from_bytes_mod_order(*bytes)]));
        }
    }
    if !committee.has_correct(holders) {
        return Ok(None);
    }
    let secret = Zeroizing::new(Interpolation::new(points).column(&values, 0));
    Ok(Some(Zeroizing::new(*secret.first().ok_or(Refusal::Malformed)?)))
}
