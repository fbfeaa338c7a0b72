//! Fuzzes all that is sent to an enclave on one connection. A stranger gets no answer, nor does a request without its
//! MAC, and whatever the host sends, no slot is signed for two digests.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use bytes::{Buf, Bytes};
use rorqual_enclave::handshake::{Admission, Challenge, Challenger};
use rorqual_enclave::platform::Software;
use rorqual_enclave::{Enclave, Server};
use rorqual_types::boundary::{GREETING, Request, Response};
use rorqual_types::codec::{self, Framed};
use rorqual_types::commit::{Certificate, CertifiedLeaves, CommitHeader, Leaf, ids_root};
use rorqual_types::crypto::{AckTag, Curve25519, Scheme};
use rorqual_types::dealing::{PartChannel, SignedDealing};
use rorqual_types::{Chain, Committee, Digest, Genesis, MemberId, Payload, Position, Seat};

const SEED: [u8; 32] = [9; 32];

struct Connection<'a> {
    input: &'a [u8],
    output: &'a mut Vec<u8>,
}

impl Read for Connection<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer)
    }
}

impl Write for Connection<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Returns what the enclave sent after its challenge.
fn serve(input: &[u8], needs_mac: bool) -> Bytes {
    let input = [&GREETING, input].concat();
    let mut output = Vec::new();
    Server::new(Box::new(Software::start()), &SEED, None)
        .serve(Connection { input: &input, output: &mut output }, needs_mac);
    Bytes::from(output).split_off(GREETING.len() + Challenge::BYTES)
}

/// Passes the handshake as member 0, sends the input, and returns the answers. The seed is known here, and so is the
/// first challenge.
fn serve_member_0(input: &[u8], needs_mac: bool) -> Bytes {
    let (challenge, _) = Challenger::new(&Curve25519, &SEED).issue(needs_mac);
    let (proof, _) = challenge.answer(Curve25519.signer(&[0; 32]).as_ref()).expect("the key is sound");
    let mut output = serve(&[&codec::to_vec(&proof), input].concat(), needs_mac);
    assert_eq!(output.get_u8(), Admission::Admitted as u8);
    output
}

pub fn run(bytes: &[u8]) {
    // A stranger gets at most the verdict on its proof.
    assert!(serve(bytes, true).len() <= 1);
    assert!(serve_member_0(bytes, true).is_empty());

    let mut answers = serve_member_0(bytes, false);
    let mut signed = BTreeMap::new();
    while answers.has_remaining() {
        let length = answers.get_u32() as usize;
        if let Response::Dispersed(headers) = Response::decode(answers.split_to(length)).expect("an answer decodes") {
            for header in headers.iter().map(|it| it.header) {
                assert_eq!(*signed.entry(header.slot).or_insert(header.digest), header.digest);
            }
        }
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    let seat = |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
    let genesis = Genesis::new([0; 32], Committee::new((0..4).map(seat).collect()).expect("the committee is valid"));
    let disperse = |round, content: u8| {
        let body = codec::to_vec(&(Position::new(0, round).of(MemberId(0)), content));
        Request::Disperse { body_lengths: vec![body.len() as u32], bodies: Bytes::from(body).into() }
    };
    let acks = Request::Acks { position: Position::new(0, 1), acks: vec![(MemberId(1), AckTag([0; 16]))] };
    let sealing = sealing_requests(&genesis);
    let attach = Request::Attach { genesis, member: MemberId(0) };
    let requests =
        [attach, Request::Attest { term: 0 }, disperse(1, 0), acks, disperse(3, 0), disperse(1, 1), disperse(3, 1)];
    let frame =
        |request: Request| [&(request.encoded_len() as u32).to_be_bytes()[..], &request.encode().contiguous()].concat();
    let sealing = [requests[0].clone()].into_iter().chain(sealing).flat_map(frame).collect();
    vec![requests.map(frame).concat(), sealing]
}

/// Returns requests that give the enclave a sealing key, and have it open one envelope.
fn sealing_requests(genesis: &Genesis) -> [Request; 4] {
    let chain = Chain::new(genesis.clone(), &Curve25519).expect("it is valid");
    let hardware = Software::start();
    let mut dealer = Enclave::new(&Curve25519, &[8; 32]);
    dealer.handle(&hardware, &Request::Attach { genesis: genesis.clone(), member: MemberId(1) });
    let Response::Dealt(SignedDealing { dealing, .. }) = dealer.handle(&hardware, &Request::Deal) else {
        panic!("refused")
    };
    let hosts = [0, 1, 2].map(|seed| (MemberId(seed.into()), Curve25519.signer(&[seed; 32])));
    let parts = hosts.iter().map(|(member, host)| {
        let way = PartChannel {
            own: host.as_ref(),
            from: host.identity().exchange,
            to: Curve25519.signer(&SEED).identity().exchange,
        };
        let part = dealing.part_of(&chain, *member, host.as_ref()).expect("it is a member");
        (*member, way.mask(&chain, &dealing.key, &part).expect("the key is sound").to_vec())
    });
    let envelopes = Payload::from_transactions(dealing.key.seal(&chain.hash(), b"buy", &[1; 32])).expect("it fits");
    let ids = envelopes.ids();
    let header = CommitHeader {
        index: 0,
        previous: chain.hash(),
        position: Position::new(0, 2),
        vertices_through: 1,
        timestamp_ms: 0,
        transactions_before: 0,
        transaction_count: 1,
        ids_root: ids_root(&ids),
        next_committee: Digest::default(),
    };
    let signatures = hosts.iter().map(|(member, host)| (*member, host.sign(&chain.message(&header.tip())))).collect();
    let certificate = Certificate { statement: header.tip(), signatures };
    let leaves = vec![Leaf { commit: 0, nth: 0, ids, path: Vec::new() }];
    let proof = CertifiedLeaves { headers: vec![header], certificate, leaves };
    let parts: Vec<_> = parts.collect();
    let check = Request::Check { dealing: dealing.clone(), parts: parts.clone() };
    [Request::Deal, Request::Restore { dealing, parts }, check, Request::Unseal { proof, envelopes }]
}
