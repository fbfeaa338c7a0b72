//! The test plays member 3, or a stranger, on a real link to member 0.

mod broken_enclave;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use rorqual_enclave::{Enclave, Hardware};
use rorqual_node::files::MemberFolder;
use rorqual_protocol::message::Status;
use rorqual_protocol::{Message, WIRE_VERSION};
use rorqual_types::boundary::{KeyClaim, Mode, Platform, Request, Response};
use rorqual_types::codec::Framed;
use rorqual_types::commit::Certificate;
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Chain, Digest, Endorsement, MemberId, MemberSet, Payload, Position, SignedVertex, Vertex};
use rustls::{ClientConnection, ServerConnection, StreamOwned};

use crate::harness::*;

type Link = StreamOwned<ClientConnection, TcpStream>;

const Z: MemberId = MemberId(3);

fn open(network: &Network, seed: &[u8; 32]) -> Link {
    let target = MemberFolder::load(&network.folder(0)).unwrap();
    let config = rorqual_node::client_config(seed, target.genesis.committee.seats()[0].identity.signing).unwrap();
    let socket = TcpStream::connect(target.peer_listen).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut link = StreamOwned::new(ClientConnection::new(config, "member".try_into().unwrap()).unwrap(), socket);
    let _ =
        link.write_all(&[&WIRE_VERSION.to_be_bytes()[..], &target.config().unwrap().chain.hash().0, &[0; 8]].concat());
    link
}

fn open_as_z(network: &Network) -> Link {
    open(network, &MemberFolder::load(&network.folder(3)).unwrap().seed)
}

/// Listens in a stopped member's place, and greets each caller.
pub fn answer_as(
    network: &Network,
    index: usize,
    version: u16,
) -> impl Iterator<Item = StreamOwned<ServerConnection, TcpStream>> {
    let folder = MemberFolder::load(&network.folder(index)).unwrap();
    let chain = Chain::new(folder.genesis.clone(), &Curve25519).unwrap();
    let config = rorqual_node::server_config(&folder.seed, &chain).unwrap();
    let listener = TcpListener::bind(folder.peer_listen).unwrap();
    std::iter::repeat_with(move || listener.accept().unwrap().0).filter_map(move |socket| {
        let mut link = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
        link.write_all(&[&version.to_be_bytes()[..], &chain.hash().0].concat()).ok().map(|()| link)
    })
}

fn frame(message: &Message) -> Vec<u8> {
    [&(message.encoded_len() as u32).to_be_bytes()[..], &message.encode().contiguous()].concat()
}

/// Returns all that the member said before it closed the link.
fn await_close(mut link: impl Read) -> Vec<u8> {
    let mut said = Vec::new();
    let error = link.read_to_end(&mut said).err();
    assert!(error.is_none_or(|error| error.kind() != std::io::ErrorKind::WouldBlock));
    said
}

#[test]
fn a_bad_message_drops_its_link_and_never_the_member() {
    let mut network = Network::init();
    network.start(0..3);
    assert_eq!(await_close(open(&network, &[7; 32])), b"", "a stranger was greeted");
    let mut plain = TcpStream::connect(("127.0.0.1", network.base_port)).unwrap();
    plain.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    await_close(plain);

    let status = Status {
        wish: 0,
        frontier: Vec::new(),
        output: Position::default(),
        certified_commits: 0,
        certified_checkpoint: Position::default(),
    };
    for (bytes, cause) in [
        (vec![0xff; 4], "the limit is 8388608"),
        (vec![0, 0, 0, 2, 0xee, 0xee], "a malformed message"),
        (frame(&Message::Status(status)), "a malformed status"),
    ] {
        let mut link = open_as_z(&network);
        link.write_all(&bytes).unwrap();
        await_close(link);
        eventually(|| {
            network.log(0).lines().any(|line| line.contains("dropped the link from member 3") && line.contains(cause))
        });
    }
    network.clients[0].order("still here");
}

#[test]
fn a_member_with_another_genesis_is_told_so() {
    let mut network = Network::init();
    std::fs::remove_file(network.path("genesis.toml")).unwrap();
    edit(&network.folder(1).join("genesis.toml"), "100ms", "101ms");
    network.start(0..2);
    (0..2).for_each(|index| eventually(|| network.log(index).contains("give both the same genesis.toml")));
}

#[test]
fn a_member_with_another_wire_version_is_told_so() {
    let mut network = Network::init();
    network.start(0..1);
    let later = WIRE_VERSION + 1;
    let link = answer_as(&network, 3, later).next().unwrap();
    link.sock.set_read_timeout(Some(PATIENCE)).unwrap();
    let said = await_close(link);
    assert_eq!(said[..2], WIRE_VERSION.to_be_bytes());
    let advice = format!("it speaks wire version {later} and this member {WIRE_VERSION}; upgrade the older one");
    eventually(|| network.log(0).contains(&advice));
}

struct NoHardware;

impl Hardware for NoHardware {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        0
    }

    fn evidence(&self, _: &Digest) -> Option<Vec<u8>> {
        None
    }
}

/// Each call starts an enclave with the same key, as a thief of that key could.
fn sign_with_stolen_key(chain: &Chain, timestamp_ms: u64) -> Message {
    let mut enclave = Enclave::new(&Curve25519, &[5; 32]);
    enclave.handle(&NoHardware, &Request::Attach { genesis: chain.genesis().clone(), member: Z });
    let slot = Position::new(0, 1).of(Z);
    let parents_digest = Digest::default();
    let payload = Payload::default();
    let vertex = Vertex {
        slot,
        timestamp_ms,
        parents: MemberSet::EMPTY,
        parents_digest,
        weak_edges: Vec::new(),
        attachment: Vec::new(),
    };
    let bodies = vertex.body(&payload);
    let answer = enclave.handle(&NoHardware, &Request::Disperse { body_lengths: vec![bodies.len() as u32], bodies });
    let Response::Dispersed(headers) = answer else { panic!("{answer:?}") };
    Message::Vertex(Arc::new(SignedVertex { endorsement: Endorsement::Enclave(headers[0]), vertex, payload }))
}

/// Returns once each member that runs has the proof. Member 0 must run, and member 3 must not.
pub fn break_the_enclave_of_member_3(network: &Network) {
    let folders: Vec<_> = (0..4).map(|index| MemberFolder::load(&network.folder(index)).unwrap()).collect();
    let chain = folders[0].config().unwrap().chain;
    let mode = Mode::Enclave { platform: Platform::Software, identity: Curve25519.signer(&[5; 32]).identity() };
    let statement = KeyClaim { member: Z, term: 0, mode };
    let signatures = folders
        .iter()
        .map(|it| (it.config().unwrap().me, Curve25519.signer(&it.seed).sign(&chain.message(&statement))))
        .collect();
    let certificate = Message::KeyCertificate(Arc::new(Certificate { statement, signatures }));
    let mut link = open_as_z(network);
    link.write_all(
        &[certificate, sign_with_stolen_key(&chain, 1), sign_with_stolen_key(&chain, 2)].map(|it| frame(&it)).concat(),
    )
    .unwrap();
    for index in (0..3).filter(|index| network.members[*index].is_some()) {
        eventually(|| network.clients[index].get("/v1/evidence").status == 200);
    }
}
