//! Fuzzes a proof's JSON, or its encoded part alone. Only a claim that the log bears out may verify.

use std::sync::LazyLock;

use rorqual_api::proof::{BrokenEnclave, Proof};
use rorqual_protocol::Record;

use crate::store::sample;

static PROOF: LazyLock<Proof> = LazyLock::new(|| {
    let (config, records) = sample();
    let certificates = records.iter().filter_map(|it| if let Record::Certificate(it) = it { Some(it) } else { None });
    let certificate = certificates.into_iter().find(|it| it.statement.commits > 2).expect("a commit is certified");
    let commits = records.iter().filter_map(|it| if let Record::Commit(it) = it { Some(it) } else { None });
    let commits: Vec<_> = commits.take(certificate.statement.commits as usize).skip(1).collect();
    let headers = commits.iter().map(|commit| commit.header).collect();
    let proof = Proof::new(&config.chain, &commits[0].ids, 1, headers, (**certificate).clone()).expect("it has two");
    proof.verify(&config.chain).expect("the sample is true");
    proof
});

pub fn run(bytes: &[u8]) {
    let (config, records) = sample();
    let proof =
        serde_json::from_slice(bytes).unwrap_or_else(|_| Proof { inclusion: hex::encode(bytes), ..PROOF.clone() });
    if let Ok(header) = proof.verify(&config.chain) {
        let is_claimed_commit = |record: &Record| match record {
            Record::Commit(it) => it.header == header && it.ids.get(proof.position as usize) == Some(&proof.id),
            _ => false,
        };
        assert!(header.index == proof.commit && records.iter().any(is_claimed_commit));
    }
    let Proof { version, genesis, inclusion: equivocation, changes, .. } = proof;
    assert!(
        BrokenEnclave { version, genesis, member: 0, term: 0, round: 1, equivocation, changes }
            .verify(&config.chain)
            .is_err()
    );
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![serde_json::to_vec(&*PROOF).expect("it is JSON"), hex::decode(&PROOF.inclusion).expect("it is hex")]
}
