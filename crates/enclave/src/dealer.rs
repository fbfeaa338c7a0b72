//! Splits a sealing key's secret among the hosts.

use alloc::vec::Vec;
use core::iter;

use curve25519_dalek::Scalar;
use rorqual_types::crypto::Signer;
use rorqual_types::dealing::{Dealing, DealtPart, PartChannel, UNIT_BYTES, part_digest};
use rorqual_types::envelope::UnsealingKey;
use rorqual_types::interpolation::Interpolation;
use rorqual_types::{Chain, Digest};
use zeroize::Zeroizing;

use crate::keys::Keys;

/// Draws secret scalars from a seed.
pub(crate) struct Stream(Zeroizing<blake3::OutputReader>);

impl Stream {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(Zeroizing::new(blake3::Hasher::new_keyed(seed).finalize_xof()))
    }

    pub fn scalar(&mut self) -> Scalar {
        let mut wide = Zeroizing::new([0; 64]);
        self.0.fill(wide.as_mut());
        Scalar::from_bytes_mod_order_wide(&wide)
    }
}

/// Deals `secret` under rules 2. Every byte follows from the secret and the earlier keys, so any enclave that restores
/// the secret can check them all.
pub(crate) fn deal(chain: &Chain, secret: &Scalar, earlier: Option<&Keys>) -> Dealing {
    let derive = |purpose| Zeroizing::new(blake3::derive_key(purpose, secret.as_bytes()));
    let dealer = chain.scheme().signer(&derive("rorqual v2 dealer"));
    split(chain, secret, &mut Stream::new(&derive("rorqual v2 polynomial")), dealer.as_ref(), earlier)
}

/// Splits `secret` into a masked part for each host. `stream` gives the rest of the polynomial.
pub(crate) fn split(
    chain: &Chain,
    secret: &Scalar,
    stream: &mut Stream,
    dealer: &dyn Signer,
    earlier: Option<&Keys>,
) -> Dealing {
    let committee = chain.committee();
    let points: Vec<_> = (0..=committee.max_faulty() as usize).collect();
    let mut values = Zeroizing::new(Vec::with_capacity(points.len()));
    values.extend(iter::once(*secret).chain(iter::repeat_with(|| stream.scalar())).take(points.len()).map(|it| [it]));
    let polynomial = Interpolation::new(points);
    let (_, key) = UnsealingKey::derive(secret.as_bytes());

    let from = dealer.identity().exchange;
    let parts = committee.members().zip(committee.seats()).map(|(member, seat)| {
        let mut part = Zeroizing::new(Vec::with_capacity(UNIT_BYTES * committee.units(member).len()));
        for unit in committee.units(member) {
            Zeroizing::new(polynomial.column(&values, unit + 1)).iter().for_each(|it| part.extend(it.as_bytes()));
        }
        let masked = PartChannel { own: dealer, from, to: seat.identity.exchange }.mask(chain, &key, &part);
        // A member with a weak key, which only an old genesis can have, gets no part.
        let masked = masked.map_or_else(|| alloc::vec![0; part.len()], |masked| masked.to_vec());
        DealtPart { masked, digest: part_digest(&part) }
    });
    let earlier = earlier.map(|keys| DealtPart { masked: keys.mask(secret.as_bytes()), digest: Digest::default() });
    Dealing { key, dealer: from, parts: parts.chain(earlier).collect() }
}
