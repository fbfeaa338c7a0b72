//! The sealing key's steps. Its dealing comes from the seed, and the hosts' parts reach the enclave under agreed keys,
//! so the restored key is secret to Memcheck too.

use rorqual_types::boundary::{Request, Response};
use rorqual_types::commit::{Certificate, CertifiedLeaves, CommitHeader, Leaf, ids_root};
use rorqual_types::dealing::PartChannel;
use rorqual_types::envelope::{MARKER, Plaintexts};
use rorqual_types::{Digest, MemberId, Payload, Position};

use crate::memcheck;
use crate::outputs::WatchedHardware;
use crate::run::Run;

/// The cipher branches on whether the tag is right, and so does its caller. That is the public verdict, and their
/// libraries have no place to declassify it.
const VERDICTS_OF_AN_ENVELOPE: usize = 2;

pub fn deal_and_restore(run: &mut Run) {
    let Response::Dealt(signed) = run.enclave.handle(&WatchedHardware, &Request::Deal) else { panic!("no dealing") };
    let mut dealing = signed.dealing;
    dealing.key = memcheck::declassify(dealing.key);
    for part in &mut dealing.parts {
        part.digest = memcheck::declassify(part.digest);
        part.masked.iter_mut().for_each(|byte| *byte = memcheck::declassify(*byte));
    }

    let enclave = run.identity.expect("it is attached").exchange;
    let parts = [1, 3].map(MemberId).map(|member| {
        let host = run.hosts[member.index()].as_ref();
        let part = dealing.part_of(&run.chain, member, host).expect("it is a member");
        (
            member,
            PartChannel { own: host, from: host.identity().exchange, to: enclave }
                .mask(&run.chain, &dealing.key, &part)
                .expect("the key is sound")
                .to_vec(),
        )
    });
    for (parts, is_restored) in [(vec![parts[0].clone(), (MemberId(2), vec![0; 32])], false), (parts.to_vec(), true)] {
        assert_eq!(run.ask(Request::Restore { dealing: dealing.clone(), parts }), Response::Restored(is_restored));
    }
    let checked = run.ask(Request::Check { dealing: dealing.clone(), parts: parts.into() });
    assert_eq!(checked, Response::Checked { dealing: dealing.digest(), is_valid: Some(true) });
    run.sealing_key = Some(dealing.key);
}

fn proof(run: &Run, envelopes: &Payload) -> CertifiedLeaves {
    let ids = envelopes.ids();
    let nothing = Digest::default();
    let header = CommitHeader {
        index: 0,
        previous: run.chain.hash(),
        position: Position::new(0, 2),
        vertices_through: 1,
        timestamp_ms: 0,
        transactions_before: 0,
        transaction_count: ids.len() as u32,
        ids_root: ids_root(&ids),
        next_committee: nothing,
    };
    let message = run.chain.message(&header.tip());
    let signatures = (0..).map(MemberId).zip(run.hosts.iter().map(|host| host.sign(&message))).collect();
    let certificate = Certificate { statement: header.tip(), signatures };
    CertifiedLeaves {
        headers: vec![header],
        certificate,
        leaves: vec![Leaf { commit: 0, nth: 0, ids, path: Vec::new() }],
    }
}

/// Unseals envelopes of several sizes, valid or not. Memcheck must report exactly the verdicts: any other branch or
/// address that depends on the key or the plaintext would add to the count.
pub fn unseal(run: &mut Run) {
    let key = run.sealing_key.expect("it is restored");
    for (bytes, is_sound) in [(1, true), (64, true), (700, true), (20_000, true), (700, false)] {
        let mut envelope = key.seal(&run.chain.hash(), &vec![7; bytes], &[bytes as u8; 32]).expect("it fits");
        envelope[MARKER.len() + 32] ^= u8::from(!is_sound);
        let envelopes = Payload::from_transactions([envelope]).expect("it fits");
        let request = Request::Unseal { proof: proof(run, &envelopes), envelopes };

        let before = memcheck::reports();
        let Response::Unsealed { plaintexts, .. } = run.enclave.handle(&WatchedHardware, &request) else {
            panic!("refused")
        };
        assert_eq!(memcheck::reports() - before, VERDICTS_OF_AN_ENVELOPE, "unsealing depends on a secret");
        let public = |plaintext: &[u8]| plaintext.iter().map(|byte| memcheck::declassify(*byte)).collect::<Vec<_>>();
        let plaintexts: Plaintexts = plaintexts.iter().map(|plaintext| plaintext.map(public)).collect();
        assert_eq!(plaintexts, [is_sound.then(|| vec![7; bytes])].into_iter().collect());
    }
}
