//! The sealing key: dealing one, restoring the chain's from the hosts' parts, and opening what is certified.

use alloc::vec::Vec;

use curve25519_dalek::Scalar;
use rorqual_types::boundary::{Refusal, Response};
use rorqual_types::commit::CertifiedLeaves;
use rorqual_types::crypto::Signer;
use rorqual_types::dealing::{Dealing, DealtPart, SignedDealing, UNIT_BYTES, Way, part_digest};
use rorqual_types::envelope::{OpeningKey, SealingKey, batch_digest};
use rorqual_types::interpolation::Interpolation;
use rorqual_types::{Chain, MemberId, MemberSet, Payload, transaction_id};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::Hardware;

pub(crate) struct Sealing {
    dealing_seed: Zeroizing<[u8; 32]>,
    key: Option<(OpeningKey, SealingKey)>,
}

impl Sealing {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self { dealing_seed: Zeroizing::new(blake3::derive_key("rorqual v1 dealing seed", seed)), key: None }
    }

    /// The dealer keeps nothing. If its key is chosen, it restores that as any enclave does.
    pub fn deal(&self, chain: &Chain, own: &dyn Signer) -> SignedDealing {
        let committee = chain.committee();
        let mut stream = Zeroizing::new(blake3::Hasher::new_keyed(&self.dealing_seed).finalize_xof());
        let mut wide = Zeroizing::new([0; 64]);
        let mut draw = |_| {
            stream.fill(wide.as_mut());
            [Scalar::from_bytes_mod_order_wide(&wide)]
        };
        let points: Vec<_> = (0..=committee.max_faulty() as usize).collect();
        let values = Zeroizing::new(points.iter().map(&mut draw).collect::<Vec<_>>());
        let (polynomial, (_, key)) = (Interpolation::new(points), OpeningKey::derive(values[0][0].as_bytes()));

        let dealer = own.identity().exchange;
        let parts = committee.members().zip(committee.seats()).map(|(member, seat)| {
            let mut part = Zeroizing::new(Vec::with_capacity(UNIT_BYTES * committee.units(member).len()));
            for unit in committee.units(member) {
                Zeroizing::new(polynomial.column(&values, unit + 1)).iter().for_each(|it| part.extend(it.as_bytes()));
            }
            let masked = Way { own, from: dealer, to: seat.identity.exchange }.mask(chain, &key, &part);
            DealtPart { masked: masked.to_vec(), digest: part_digest(&part) }
        });
        let dealing = Dealing { key, dealer, parts: parts.collect() };
        SignedDealing { signature: own.sign(&chain.message(&dealing)), dealing }
    }

    /// The dealing is only its host's word, which can harm no other: correct hosts mask parts of the chain's key alone.
    pub fn restore(
        &mut self,
        hardware: &dyn Hardware,
        chain: &Chain,
        own: &dyn Signer,
        dealing: &Dealing,
        parts: &[(MemberId, Vec<u8>)],
    ) -> Result<bool, Refusal> {
        let committee = chain.committee();
        if !dealing.fits(committee) || parts.len() > committee.size() {
            return Err(Refusal::Malformed);
        }
        if self.key.as_ref().is_some_and(|(_, held)| *held == dealing.key) {
            return Ok(true);
        }
        let (mut holders, mut points) = (MemberSet::EMPTY, Vec::new());
        let mut values = Zeroizing::new(Vec::with_capacity(committee.total_weight() as usize));
        for (member, masked) in parts {
            let (Some(seat), Some(dealt)) = (committee.seat(*member), dealing.parts.get(member.index())) else {
                continue;
            };
            if committee.has_correct(holders) || holders.contains(*member) || masked.len() != dealt.masked.len() {
                continue;
            }
            let way = Way { own, from: seat.identity.exchange, to: own.identity().exchange };
            let part = way.mask(chain, &dealing.key, masked);
            if hardware.declassify(part_digest(&part).0.ct_eq(&dealt.digest.0).into()) {
                holders.insert(*member);
                points.extend(committee.units(*member).map(|unit| unit + 1));
                values.extend(part.as_chunks().0.iter().map(|bytes| [Scalar::from_bytes_mod_order(*bytes)]));
            }
        }
        if !committee.has_correct(holders) {
            return Ok(false);
        }
        let secret = Zeroizing::new(Interpolation::new(points).column(&values, 0));
        let (opening, sealing) = OpeningKey::derive(secret.first().ok_or(Refusal::Malformed)?.as_bytes());
        let is_the_key = hardware.declassify(sealing.0.ct_eq(&dealing.key.0).into());
        if is_the_key {
            self.key = Some((opening, dealing.key));
        }
        Ok(is_the_key)
    }

    /// The one rule that keeps a transaction secret. Only a plaintext or "void" leaves, and never a key, or a copied
    /// key header that was ordered early would open someone else's envelope.
    pub fn unseal(&self, chain: &Chain, proof: &CertifiedLeaves, envelopes: &Payload) -> Result<Response, Refusal> {
        let (key, _) = self.key.as_ref().ok_or(Refusal::NoSealingKey)?;
        let certified = proof.verify(chain).ok_or(Refusal::NotCertified)?;
        let ids: Vec<_> = envelopes.iter().map(transaction_id).collect();
        if !ids.iter().all(|id| certified.binary_search(id).is_ok()) {
            return Err(Refusal::NotCertified);
        }
        let plaintexts = envelopes.iter().map(|envelope| key.open(&chain.hash(), envelope)).collect();
        Ok(Response::Unsealed { batch: batch_digest(&ids), plaintexts })
    }
}
