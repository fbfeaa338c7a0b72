use alloc::vec::Vec;

use proptest::collection::vec as list;
use proptest::prelude::*;

use super::*;
use crate::Genesis;
use crate::crypto::Curve25519;
use crate::tests::{committee, seeded};

fn chain(weights: &[u16]) -> Chain {
    Chain::new(Genesis::new([0; 32], committee(weights)), &Curve25519).unwrap()
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn any_checked_chunks_of_enough_weight_give_the_body(
        weights in list(1..4u16, 1..8),
        body in list(any::<u8>(), 1..1500),
        first in 0..8usize,
    ) {
        let chain = chain(&weights);
        let committee = chain.committee();
        let (commitments, chunks) = encode(&chain, &body);
        let mut held: Vec<(MemberId, Bytes)> = Vec::new();
        for holder in committee.members().cycle().skip(first) {
            let mut changed = chunks[holder.index()].to_vec();
            let at = first * 7 % changed.len();
            changed[at] ^= 1;
            prop_assert!(commitments.verify(&chain, holder, &chunks[holder.index()]));
            prop_assert!(!commitments.verify(&chain, holder, &changed));
            prop_assert_eq!(commitments.decode(committee, &held), None);
            held.push((holder, chunks[holder.index()].clone()));
            if committee.can_rebuild(held.iter().map(|(holder, _)| *holder).collect()) {
                break;
            }
        }
        prop_assert_eq!(commitments.decode(committee, &held), Some(body));
    }
}

#[test]
fn a_chunk_verifies_only_for_its_holder_and_its_body() {
    let chain = chain(&[1; 7]);
    let body = |step: usize| (0..30_000).map(|at| (at * step % 251) as u8).collect::<Vec<_>>();
    let (commitments, chunks) = encode(&chain, &body(3));
    let (_, foreign) = encode(&chain, &body(5));
    for holder in chain.committee().members() {
        assert!(commitments.verify(&chain, holder, &chunks[holder.index()]));
        assert!(!commitments.verify(&chain, holder, &chunks[(holder.index() + 1) % 7]));
        assert!(!commitments.verify(&chain, holder, &foreign[holder.index()]));
    }
    let no_points = Commitments { columns: alloc::vec![[0xff; 32]; 3], ..commitments.clone() };
    assert!(!no_points.verify(&chain, MemberId(5), &chunks[5]));
    assert!(!commitments.verify(&chain, MemberId(7), &[]));
}

#[test]
fn a_heavy_members_chunk_is_no_larger_than_the_body_needs() {
    let (_, chunks) = encode(&chain(&[97, 1, 1, 1]), &[1; 31 * 34 * 10]);
    assert_eq!(chunks[0].len(), 32 * 34 * 10);
}
