use bytes::BytesMut;
use rorqual_protocol::opening_proof::{OpeningDigest, OpeningProof};
use rorqual_types::commit::{Certificate, CommitHeader, Tip, committee_digest, ids_root};
use rorqual_types::crypto::{Curve25519, Scheme, Statement};
use rorqual_types::era::{Closing, Succession};
use rorqual_types::{Chain, Committee, Digest, Genesis, MemberId, Payload, Position, Seat};

use super::frame::{Frame, Run, check_transactions};
use crate::fault::Forged;

fn committee(keys: &[u8]) -> Committee {
    let seat =
        |key: &u8| Seat { identity: Curve25519.signer(&[*key; 32]).identity(), weight: 1, address: String::new() };
    Committee::new(keys.iter().map(seat).collect()).unwrap()
}

fn signed<S: Statement>(era: &Chain, keys: &[u8], statement: S) -> Certificate<S> {
    let sign = |key: &u8| Curve25519.signer(&[*key; 32]).sign(&era.message(&statement));
    Certificate { signatures: (0..).map(MemberId).zip(keys.iter().map(sign)).collect(), statement }
}

fn payload(text: &str) -> Payload {
    Payload::from_transactions([text]).unwrap()
}

fn after(tip: Tip, next_committee: Digest) -> CommitHeader {
    CommitHeader {
        index: tip.commits,
        previous: tip.digest,
        position: Position::default(),
        vertices_through: 1,
        timestamp_ms: 0,
        transactions_before: tip.commits,
        transaction_count: 1,
        ids_root: ids_root(&payload("true").ids()),
        next_committee,
    }
}

fn run(era: &Chain, keys: &[u8], headers: &[CommitHeader]) -> Run {
    Run { headers: headers.to_vec(), certificate: signed(era, keys, headers.last().unwrap().tip()) }
}

fn vouched(era: &Chain, keys: &[u8], commit: u64, plaintext: &str) -> OpeningProof {
    let opening = OpeningDigest::new(commit, &[Some(plaintext)].into_iter().collect());
    OpeningProof { opening, era: era.era(), signatures: signed(era, keys, opening).signatures }
}

fn first_era() -> (Chain, CommitHeader) {
    let chain = Chain::new(Genesis::new([0; 32], committee(&[0, 1, 2, 3])), &Curve25519).unwrap();
    (chain.clone(), after(Tip::genesis(&chain), committee_digest(&chain)))
}

#[test]
fn a_run_needs_a_quorum_and_its_place_in_the_log() {
    let (chain, first) = first_era();
    let second = after(first.tip(), first.next_committee);
    let is_taken =
        |keys: &[u8], headers: &[_], next, last| run(&chain, keys, headers).check(&chain, next, last).is_ok();
    assert!(is_taken(&[0, 1, 2], &[first, second], 0, None) && is_taken(&[0, 1, 2], &[second], 1, Some(&first)));
    assert!(!is_taken(&[0, 1], &[first], 0, None) && !is_taken(&[0, 1, 9], &[first], 0, None));
    assert!(!is_taken(&[0, 1, 2], &[second], 0, None) && !is_taken(&[0, 1, 2], &[first], 1, None));
    let other = CommitHeader { timestamp_ms: 1, ..first };
    assert!(!is_taken(&[0, 1, 2], &[second], 1, Some(&other)) && !is_taken(&[0, 1, 2], &[other, second], 0, None));
    assert!(
        check_transactions(&first, &payload("true")).is_ok() && check_transactions(&first, &payload("lie")).is_err()
    );
}

#[test]
fn members_certify_nothing_after_their_era_and_a_change_needs_their_quorum() {
    let (old, first) = first_era();
    let parameters = Genesis { committee: committee(&[9, 1, 2, 3]), ..old.next_parameters() };
    let closing = Closing { parameters, window_commit: 0, key: None };
    let last = after(first.tip(), closing.digest());
    let succession = |keys: &[u8], last: CommitHeader| Succession {
        closing: closing.clone(),
        last,
        certificate: signed(&old, keys, last.tip()),
        resumed_by: Vec::new(),
    };
    assert!(old.follow(succession(&[0, 1], last)).is_err() && old.follow(succession(&[0, 1, 2], first)).is_err());
    let new = old.follow(succession(&[0, 1, 2], last)).unwrap();
    assert!(new.follow(succession(&[0, 1, 2], last)).is_err());

    let proves = |proof: OpeningProof, commit| proof.proves(&new, commit, &[Some("open")].into_iter().collect());
    assert!(proves(vouched(&old, &[0, 1], 1, "open"), 1) && proves(vouched(&new, &[9, 1], 1, "open"), 1));
    assert!(!proves(vouched(&old, &[0, 1], 2, "open"), 2));

    let later = after(last.tip(), committee_digest(&new));
    assert_eq!(run(&new, &[9, 1, 2], &[last, later]).check(&new, 1, Some(&first)), Ok(()));
    assert!(run(&old, &[0, 1, 2], &[later]).check(&new, 2, None).is_err());
    assert!(run(&old, &[0, 1, 2], &[after(first.tip(), first.next_committee)]).check(&new, 1, None).is_err());
    let ended = Err(Forged("it is signed by members whose era had ended"));
    assert_eq!(run(&old, &[0, 1, 2], &[later]).check(&old, 2, Some(&last)), ended);
    assert_eq!(run(&old, &[0, 1, 2], &[first, last, later]).check(&old, 0, None), ended);
}

#[test]
fn an_opening_needs_more_than_f_distinct_members_on_its_own_commit_and_plaintexts() {
    let (chain, _) = first_era();
    let proves = |proof: OpeningProof| proof.proves(&chain, 5, &[Some("open")].into_iter().collect());
    let sound = vouched(&chain, &[0, 1], 5, "open");
    assert!(proves(sound.clone()));
    assert!(!proves(vouched(&chain, &[0], 5, "open")) && !proves(vouched(&chain, &[0, 9], 5, "open")));
    assert!(!proves(vouched(&chain, &[0, 1], 6, "open")) && !proves(vouched(&chain, &[0, 1], 5, "other")));
    for second in [sound.signatures[0], (MemberId(u16::MAX), sound.signatures[1].1)] {
        assert!(!proves(OpeningProof { signatures: vec![sound.signatures[0], second], ..sound.clone() }));
    }
    assert!(!proves(OpeningProof { era: 1, ..sound }));
}

#[test]
fn frames_come_back_whole_from_single_bytes_and_a_huge_one_is_refused_at_once() {
    let (chain, first) = first_era();
    let opening = [Some("open"), None].into_iter().collect();
    let frames = [
        Frame::Run(run(&chain, &[0, 1, 2], &[first])),
        Frame::Transactions(payload("a")),
        Frame::Opening(opening),
        Frame::OpeningProof(Some(vouched(&chain, &[0, 1], 0, "open"))),
        Frame::OpeningProof(None),
        Frame::KeepAlive,
    ];
    let mut stream = BytesMut::new();
    let mut taken = Vec::new();
    for byte in frames.iter().flat_map(Frame::pieces).flatten() {
        stream.extend([byte]);
        taken.extend(Frame::take(&mut stream).unwrap());
    }
    assert_eq!(taken, frames);
    assert_eq!(frames[1].pieces().concat(), b"\x01\0\0\0\x05\0\0\0\x01a");
    assert!(Frame::take(&mut BytesMut::from(&[1, 0, 0x80, 0, 1][..])).is_err());
}
