//! All that a host sends on one connection: whatever it is, no slot is signed for two digests.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use bytes::{Buf, Bytes};
use rorqual_enclave::Server;
use rorqual_types::boundary::{GREETING, Request, Response};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::AckTag;
use rorqual_types::{MemberId, Position};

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

pub fn run(bytes: &[u8]) {
    let (input, mut output) = ([&GREETING, bytes].concat(), Vec::new());
    Server::new().expect("there is randomness").serve(Connection { input: &input, output: &mut output });

    let (mut answers, mut signed) = (Bytes::from(output).split_off(GREETING.len()), BTreeMap::new());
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
    let genesis = crate::store::sample().0.chain.genesis().clone();
    let disperse = |round, content: u8| {
        let body = codec::to_vec(&(Position::new(0, round).of(MemberId(0)), content));
        Request::Disperse { body_lengths: vec![body.len() as u32], bodies: Bytes::from(body).into() }
    };
    let acks = Request::Acks { position: Position::new(0, 1), acks: vec![(MemberId(1), AckTag([0; 16]))] };
    let open = Request::Open { genesis, member: MemberId(0) };
    let requests =
        [open, Request::Attest { term: 0 }, disperse(1, 0), acks, disperse(3, 0), disperse(1, 1), disperse(3, 1)];
    let frame =
        |request: Request| [&(request.encoded_len() as u32).to_be_bytes()[..], &request.encode().contiguous()].concat();
    vec![requests.map(frame).concat()]
}
