//! The binary log, which holds batches as clients send them: what decodes has one encoding, and valid JSON.

use bytes::BytesMut;
use rorqual_node::api::model::Commit;
use rorqual_types::{Digest, Payload};

fn encode(commit: &Commit) -> Vec<u8> {
    [commit.binary_prefix(), commit.transactions.blob().contiguous()].concat()
}

pub fn run(bytes: &[u8]) {
    let (mut stream, mut again) = (BytesMut::from(bytes), Vec::new());
    while let Ok(Some(commit)) = Commit::take_binary(&mut stream) {
        again.extend(encode(&commit));
        let expected: Vec<_> = commit.transactions.iter().map(hex::encode).collect();
        let line: serde_json::Value =
            serde_json::from_slice(&commit.json_line().collect::<Vec<_>>().concat()).expect("it is JSON");
        assert_eq!(line["transactions"], serde_json::json!(expected));
    }
    assert!(bytes.starts_with(&again));
}

pub fn samples() -> Vec<Vec<u8>> {
    let transactions = Payload::from_transactions([&b"a"[..], b"\"\n", &[0; 40]]).expect("they are within the limits");
    let commit = Commit { index: 7, digest: Digest([1; 32]), previous: Digest([2; 32]), timestamp_ms: 9, transactions };
    vec![encode(&commit).repeat(2)]
}
