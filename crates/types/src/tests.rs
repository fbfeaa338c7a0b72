use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;

use proptest::collection::vec as list;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::crypto::{Curve25519, Scheme};
use crate::erasure::{Coder, rebuild};
use crate::*;

pub fn seeded(cases: u32) -> Config {
    Config { rng_seed: RngSeed::Fixed(1), cases, failure_persistence: None, ..Config::default() }
}

pub fn committee(weights: &[u16]) -> Committee {
    let seat =
        |(seed, &weight)| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight, address: String::new() };
    Committee::new((0..).zip(weights).map(seat).collect()).unwrap()
}

#[test]
fn a_quorum_is_all_but_f() {
    let thresholds = |size| {
        let committee = committee(&vec![1; size]);
        (committee.max_faulty(), committee.quorum(), committee.rebuild_threshold())
    };
    assert_eq!([1, 3, 4, 5, 6, 7].map(thresholds), [(0, 1, 1), (0, 3, 3), (1, 3, 2), (1, 4, 3), (1, 5, 4), (2, 5, 3)]);
}

#[test]
fn a_setting_is_part_of_the_genesis() {
    let plain = Genesis::new([0; 32], committee(&[1]));
    let allowing = Genesis { settings: vec![Setting::AllowSoftwareEnclaves], ..plain.clone() };
    assert_ne!(allowing.hash(), plain.hash());
    assert_eq!(borsh::from_slice::<Genesis>(&codec::to_vec(&allowing)).unwrap(), allowing);
}

#[test]
fn the_same_choices_give_the_same_genesis_in_any_order() {
    let with = |settings: &[Setting]| {
        let mut genesis = Genesis::new([0; 32], committee(&[1]));
        settings.iter().for_each(|setting| genesis.set(setting.clone()));
        genesis.hash()
    };
    let [default, pull, avid] = [Broadcast::Rorqual, Broadcast::Pull, Broadcast::Avid].map(Setting::Broadcast);
    let allow = Setting::AllowSoftwareEnclaves;
    assert_eq!(with(&[pull.clone(), default]), with(&[]));
    assert_eq!(with(&[avid, pull.clone(), allow.clone()]), with(&[allow.clone(), pull.clone()]));
    assert_ne!(with(&[pull]), with(&[]));
}

#[test]
fn each_unit_of_weight_has_its_owner() {
    let committee = committee(&[2, 1, 3]);
    assert_eq!((0..8).map(|unit| committee.owner(unit).0).collect::<Vec<_>>(), [0, 0, 1, 2, 2, 2, 0, 0]);
}

#[test]
fn an_id_is_the_sha_256() {
    assert_eq!(transaction_id(b"abc").to_string(), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
}

#[test]
fn ids_hashed_together_are_those_hashed_alone() {
    let mixed = (1..700).chain(1..700);
    let alike = (1..200).chain([512, 4096, 100_000]).flat_map(|length| [length; 33]);
    for lengths in [mixed.collect::<Vec<usize>>(), alike.collect()] {
        let transaction =
            |(nth, length): (usize, &usize)| (0..*length).map(|at| (at * 31 + nth * 7) as u8).collect::<Vec<_>>();
        let payload = Payload::from_transactions(lengths.iter().enumerate().map(transaction)).unwrap();
        assert!(payload.ids() == payload.iter().map(transaction_id).collect::<Vec<_>>());
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_shares_of_enough_weight_rebuild_the_body(
        weights in list(1..4u16, 1..12),
        body in list(any::<u8>(), 1..3000),
        first in 0..12usize,
    ) {
        let committee = committee(&weights);
        let mut coder = Coder::default();
        let shares_root = coder.root(&committee, &body).unwrap();
        let slot = Position::new(0, 1).of(MemberId(0));
        let header = Header { slot, digest: Digest::default(), body_bytes: body.len() as u32, shares_root, delay: None };
        let mut holders = MemberSet::EMPTY;
        let mut shares = Vec::new();
        for holder in committee.members().cycle().skip(first) {
            let share = coder.share(&committee, &body, holder).unwrap();
            let mut changed = share.clone();
            changed.shards = changed.shards.iter().map(|byte| byte ^ 1).collect();
            prop_assert!(share.verify(&committee, &header, holder) && !changed.verify(&committee, &header, holder));
            holders.insert(holder);
            shares.push((holder, share));
            if committee.can_rebuild(holders) {
                break;
            }
        }
        prop_assert_eq!(rebuild(&committee, &header, &shares), Some(body));
    }

    #[test]
    fn a_payload_keeps_its_transactions_however_it_is_cut(
        transactions in list(list(any::<u8>(), 1..40), 1..30),
        max_bytes in 1..200usize,
        max_count in 1..8usize,
    ) {
        let payload = Payload::from_transactions(&transactions).unwrap();
        let mut joined = Payload::default();
        for part in payload.split(max_bytes, max_count) {
            prop_assert!(part.count() <= max_count && (part.byte_len() <= max_bytes || part.count() == 1));
            joined.append(&part);
        }
        prop_assert!(joined.iter().eq(&transactions));
        prop_assert!(joined.select(|index, _| index % 3 == 0).iter().eq(transactions.iter().step_by(3)));
        prop_assert_eq!(joined.split_counts(&[1])[0].count(), 1);
        let bytes = payload.blob().contiguous();
        prop_assert!(Payload::parse(bytes.slice(..bytes.len() - 1)).is_err());
    }
}
