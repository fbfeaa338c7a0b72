//! Fuzzes the binary logs, which hold batches as clients send them. Whatever decodes must have one encoding, and valid
//! JSON.

use bytes::BytesMut;
use rorqual_api::certified::frame::Frame;
use rorqual_api::commit::{Sealed, ServedCommit};
use rorqual_protocol::opening_proof::{OpeningDigest, OpeningProof};
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId, Payload};

fn encode(commit: &ServedCommit) -> Vec<u8> {
    [commit.binary_prefix(true), commit.transactions.blob().contiguous()].concat()
}

pub fn run(bytes: &[u8]) {
    let mut stream = BytesMut::from(bytes);
    let mut again = Vec::new();
    while let Ok(Some(commit)) = ServedCommit::take_binary(&mut stream) {
        again.extend(encode(&commit));
        let is_void = |position| commit.sealed_at(position).is_some_and(|sealed| sealed.is_void);
        let shown = |(position, bytes)| if is_void(position) { String::new() } else { hex::encode(bytes) };
        let expected: Vec<_> = commit.transactions.iter().enumerate().map(shown).collect();
        let line: serde_json::Value =
            serde_json::from_slice(&commit.json_line().collect::<Vec<_>>().concat()).expect("it is JSON");
        assert_eq!(line["transactions"], serde_json::json!(expected));
    }
    assert!(bytes.starts_with(&again));

    let mut stream = BytesMut::from(bytes);
    let mut again = Vec::new();
    while let Ok(Some(frame)) = Frame::take(&mut stream) {
        again.extend(frame.pieces().concat());
        if let Frame::Opening(plaintexts) = frame {
            assert_eq!(plaintexts.iter().count(), plaintexts.count());
        }
    }
    assert!(bytes.starts_with(&again));
}

pub fn samples() -> Vec<Vec<u8>> {
    let transactions = Payload::from_transactions([&b"a"[..], b"\"\n", &[0; 40]]).expect("they are within the limits");
    let sealed = [0, 2].map(|position| Sealed { position, is_void: position > 0, id: Digest([3; 32]) }).into();
    let commit = ServedCommit {
        index: 7,
        digest: Digest([1; 32]),
        previous: Digest([2; 32]),
        timestamp_ms: 9,
        transactions,
        sealed,
    };
    let plaintexts = [Some("a"), None].into_iter().collect();
    let signatures = vec![(MemberId(1), Signature([4; 64]))];
    let proof = OpeningProof { opening: OpeningDigest::new(7, &plaintexts), era: 0, signatures };
    let frames = [
        Frame::Transactions(commit.transactions.clone()),
        Frame::Opening(plaintexts),
        Frame::OpeningProof(Some(proof)),
        Frame::KeepAlive,
    ];
    vec![encode(&commit).repeat(2), frames.iter().flat_map(Frame::pieces).flatten().collect()]
}
