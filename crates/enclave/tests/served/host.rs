//! A blocking host. Member I's seed is I, 32 times.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use bytes::Bytes;
use rorqual_enclave::Address;
use rorqual_enclave::handshake::{Admission, Challenge, Mac, Macs, Proof};
use rorqual_types::boundary::{GREETING, Request, Response, connection_message};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::{Committee, Genesis, MemberId, Position, Seat};
use socket2::Socket;

pub fn signer(member: u8) -> Box<dyn Signer> {
    Curve25519.signer(&[member; 32])
}

pub fn attach(member: u16) -> Request {
    let seat = |member| Seat { identity: signer(member).identity(), weight: 1, address: String::new() };
    let genesis = Genesis::new([0; 32], Committee::new((0..4).map(seat).collect()).unwrap());
    Request::Attach { genesis, member: MemberId(member) }
}

pub fn disperse(round: u64, bytes: usize) -> Request {
    let body = codec::to_vec(&(Position::new(0, round).of(MemberId(0)), vec![7u8; bytes]));
    Request::Disperse { body_lengths: vec![body.len() as u32], bodies: Bytes::from(body).into() }
}

pub struct Link {
    socket: Socket,
    macs: Option<Macs>,
}

impl Link {
    /// Returns once the enclave has accepted it.
    pub fn silent(address: &Address) -> Self {
        let socket: Socket = match address {
            Address::Unix(path) => UnixStream::connect(path).unwrap().into(),
            Address::Tcp(address) => TcpStream::connect(address).unwrap().into(),
            Address::Vsock { .. } => panic!("no test opens a vsock"),
        };
        socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        let mut link = Self { socket, macs: None };
        assert_eq!(link.read(GREETING.len()), GREETING);
        link
    }

    pub fn challenged(address: &Address) -> (Self, Challenge) {
        let mut link = Self::silent(address);
        link.send(&GREETING);
        let challenge = borsh::from_slice(&link.read(Challenge::BYTES)).unwrap();
        (link, challenge)
    }

    pub fn prove(&mut self, proof: &Proof) -> Admission {
        self.send(&codec::to_vec(proof));
        borsh::from_slice(&self.read(1)).unwrap()
    }

    pub fn as_member(address: &Address, member: u8) -> Result<Self, Admission> {
        let (mut link, challenge) = Self::challenged(address);
        let (proof, macs) = challenge.answer(signer(member).as_ref()).unwrap();
        match link.prove(&proof) {
            Admission::Admitted => Ok(Self { macs, ..link }),
            refused => {
                link.assert_closed();
                Err(refused)
            }
        }
    }

    /// Returns member 0's link, once it has attached.
    pub fn attached(address: &Address) -> Self {
        let mut link = Self::as_member(address, 0).unwrap();
        assert!(matches!(link.ask(&attach(0)), Response::Attached { .. }));
        link
    }

    pub fn frame(&mut self, request: &Request) -> Vec<u8> {
        let request = request.encode().contiguous();
        let tag = self.macs.as_mut().map(|macs| macs.requests.next_tag(&request).to_vec()).unwrap_or_default();
        [&(request.len() as u32).to_be_bytes()[..], &request, &tag].concat()
    }

    pub fn ask(&mut self, request: &Request) -> Response {
        let frame = self.frame(request);
        self.send(&frame);
        self.response()
    }

    pub fn response(&mut self) -> Response {
        let length = u32::from_be_bytes(self.read(4).try_into().unwrap());
        let bytes = self.read(length as usize);
        let response = Response::decode(bytes.clone().into()).unwrap();
        if let Some(mut macs) = self.macs.take() {
            assert!(macs.answers.verify_next(&bytes, &self.read(Mac::TAG_BYTES).try_into().unwrap()));
            if let Response::Attached { identity, .. } = &response {
                let signature = borsh::from_slice(&self.read(64)).unwrap();
                assert!(Curve25519.verify(
                    &identity.signing,
                    &connection_message(&macs.transcript, identity),
                    &signature
                ));
            }
            self.macs = Some(macs);
        }
        response
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn assert_closed(mut self) {
        let read = self.socket.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{read:?}");
    }

    fn read(&mut self, bytes: usize) -> Vec<u8> {
        let mut buffer = vec![0; bytes];
        self.socket.read_exact(&mut buffer).unwrap();
        buffer
    }
}
