//! The test plays member 3's operator, who serves that member's software enclave and keeps a copy of its key.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use rorqual_enclave::platform::Software;
use rorqual_enclave::{Address, Enclave, Listener, Server};
use rorqual_node::files::MemberFolder;
use rorqual_protocol::Message;
use rorqual_types::boundary::{Request, Response};
use rorqual_types::crypto::Curve25519;
use rorqual_types::{Digest, Endorsement, MemberId, MemberSet, Payload, Position, SignedVertex, Vertex};

use crate::harness::*;

const CULPRIT: MemberId = MemberId(3);
const SEED: [u8; 32] = [5; 32];

/// It can sign rivals in the era in which member 3 first attaches to it.
pub struct CopiedEnclave(Listener);

impl CopiedEnclave {
    pub fn serve() -> Self {
        let server = Server::new(Box::new(Software::start()), &SEED, None);
        Self(Listener::start(server, &Address::Tcp("127.0.0.1:0".into())).unwrap())
    }

    /// Starts member 3 with this enclave.
    pub fn start_member(&self, network: &mut Network) {
        network.start_with(3, Command::new(RORQUAL), &["--enclave".into(), self.0.address().to_string()]);
        eventually(|| network.clients[3].is_up());
    }

    /// Starts all four members, and waits until each of the others holds a vertex under this enclave's key.
    pub fn start_all(&self, network: &mut Network) {
        network.start(0..3);
        self.start_member(network);
        network.await_ready(0..4);
        for client in &network.clients[..3] {
            eventually(|| client.status()["members"][3]["round"].is_u64());
        }
    }

    /// Sends a member a rival of the latest vertex that it holds of member 3, until it is frozen or has recovered.
    /// Returns when the last one was sent.
    pub fn equivocate(&self, network: &Network, to: usize) -> Instant {
        let folder = MemberFolder::load(&network.folder(3)).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let mut sent_at: Option<Instant> = None;
        eventually(|| {
            let status = network.clients[to].status();
            if status["era"] != folder.chain.era() || is_frozen(network, to) {
                return true;
            }
            if sent_at.is_none_or(|at| at.elapsed() > Duration::from_secs(2))
                && let [Some(term), Some(round)] = ["term", "round"].map(|key| status["members"][3][key].as_u64())
            {
                let rival = sign_rival(&folder, Position::new(term as u32, round));
                sent_at = Some(Instant::now());
                let send = rorqual_node::send_single_message(&folder.seed, &folder.chain, MemberId(to as u16), &rival);
                // The caller may be on a runtime already.
                thread::scope(|scope| scope.spawn(|| runtime.block_on(send)).join().unwrap().unwrap());
            }
            false
        });
        runtime.shutdown_background();
        sent_at.unwrap()
    }
}

pub fn is_frozen(network: &Network, index: usize) -> bool {
    network.clients[index].status()["problems"].to_string().contains("enclave is broken")
}

fn sign_rival(folder: &MemberFolder, position: Position) -> Message {
    let hardware = Software::start();
    let mut copy = Enclave::new(&Curve25519, &SEED);
    copy.handle(&hardware, &Request::Attach { genesis: folder.chain.genesis().clone(), member: CULPRIT });
    let vertex = Vertex {
        slot: position.of(CULPRIT),
        timestamp_ms: 0,
        parents: MemberSet::EMPTY,
        parents_digest: Digest::default(),
        weak_edges: Vec::new(),
        attachment: Vec::new(),
    };
    let payload = Payload::default();
    let bodies = vertex.body(&payload);
    let answer = copy.handle(&hardware, &Request::Disperse { body_lengths: vec![bodies.len() as u32], bodies });
    let Response::Dispersed(headers) = answer else { panic!("{answer:?}") };
    Message::Vertex(SignedVertex { endorsement: Endorsement::Enclave(headers[0]), vertex, payload }.into())
}
