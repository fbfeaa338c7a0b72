//! Takes the enclave through every use of its seed, for Memcheck to watch. `.ci/enclave` builds and runs it.
//!
//! To cover another request, add a function to `STEPS`. Any new public output is declassified in `outputs`.

mod memcheck;
mod outputs;
mod run;
mod sealing;

use std::process::ExitCode;

use bytes::Bytes;
use outputs::{Watched, WatchedHardware};
use rorqual_enclave::Hardware;
use rorqual_types::boundary::{Request, Response};
use rorqual_types::crypto::{AckKey, AckTag};
use rorqual_types::{MemberId, Position, codec};
use run::Run;

const STEPS: &[fn(&mut Run)] = &[handshake, attach, attest, disperse, acks, sealing::deal_and_restore];

fn handshake(run: &mut Run) {
    let (challenge, secret) = run.challenger.issue(true);
    let (proof, hosts_end) = challenge.answer(run.hosts[0].as_ref()).expect("the key is sound");
    let tag = hosts_end.expect("it needs MACs").requests.next_tag(b"request");
    let mut macs = challenge.macs(secret.as_ref(), &proof.host).ok().flatten().expect("it needs MACs");
    let verdicts = [(); 2].map(|()| WatchedHardware.declassify(macs.requests.verify_next(b"request", &tag)));
    std::hint::black_box((macs.answers.next_tag(b"answer"), run.enclave.sign_connection(&macs.transcript)));
    assert_eq!(verdicts, [true, false]);
}

fn attach(run: &mut Run) {
    let attached = run.ask(Request::Attach { genesis: run.chain.genesis().clone(), member: MemberId(0) });
    let Response::Attached { identity, .. } = attached else { panic!("{attached:?}") };
    run.identity = Some(identity);
}

fn attest(run: &mut Run) {
    assert!(matches!(run.ask(Request::Attest { term: 0 }), Response::Evidence { .. }));
}

fn disperse(run: &mut Run) {
    let body = codec::to_vec(&(Position::new(0, 1).of(MemberId(0)), [7u8; 4096]));
    let answer = run.ask(Request::Disperse { body_lengths: vec![body.len() as u32], bodies: Bytes::from(body).into() });
    let Response::Dispersed(headers) = answer else { panic!("{answer:?}") };
    assert!(headers[0].verify(&run.chain));
    run.signed = Some(headers[0]);
}

fn acks(run: &mut Run) {
    let enclave = run.identity.expect("it is attached");
    let header = run.signed.expect("it has signed").header;
    let valid_acks = [1, 2].map(|member| {
        let host = &run.hosts[MemberId(member).index()];
        let secret = host.agree(&enclave.exchange).expect("the key is sound");
        let key = AckKey::derive(&secret, &run.chain.hash(), &enclave, &host.identity());
        (MemberId(member), key.tag(&header.digest))
    });
    let position = header.slot.position;
    for (acks, enough) in [(valid_acks.map(|(member, _)| (member, AckTag([0; 16]))), false), (valid_acks, true)] {
        assert_eq!(run.ask(Request::Acks { position, acks: acks.into() }), Response::AcksTaken { position, enough });
    }
}

fn main() -> ExitCode {
    let mode = std::env::args().nth(1);
    let scheme = match (memcheck::is_running(), mode.as_deref()) {
        (true, None | Some("unseal")) => &Watched::AsShipped,
        (true, Some("planted_branch")) => &Watched::PlantedBranch,
        (true, Some("planted_index")) => &Watched::PlantedIndex,
        _ => {
            eprintln!("usage, on x86-64: valgrind rorqual-constant-time [unseal | planted_branch | planted_index]");
            return ExitCode::FAILURE;
        }
    };
    let mut run = Run::new(scheme);
    STEPS.iter().for_each(|step| step(&mut run));
    if mode.as_deref() == Some("unseal") {
        sealing::unseal(&mut run);
    }
    ExitCode::SUCCESS
}
