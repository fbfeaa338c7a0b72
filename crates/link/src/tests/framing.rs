//! What one end sends is what the other receives, and nothing that is received harms it.

use std::sync::Arc;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rorqual_protocol::{Action, Message};
use rorqual_types::codec::{Blob, Framed};
use rorqual_types::crypto::Signature;
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{Ballot, Digest, Endorsement, MemberId, MemberSet, Offer, Payload, Position, SignedVertex, Vertex};

use super::{PEERS, peers, transaction, uplink};
use crate::frame::{FRAGMENT, Lane, PIECE, VERTEX};
use crate::{Echo, Frame, Inbound, Malformed, Received, Uplink};

fn vertex(payload: Payload) -> Arc<SignedVertex> {
    let slot = Position::new(0, 1).of(MemberId(0));
    let digest = Digest::default();
    let offer = Offer { ballot: Ballot { slot, digest, commitment: None }, signature: Signature([0; 64]) };
    let parents = MemberSet::EMPTY;
    let vertex =
        Vertex { slot, timestamp_ms: 0, parents, parents_digest: digest, weak_edges: vec![], attachment: vec![] };
    Arc::new(SignedVertex { endorsement: Endorsement::Host(offer), vertex, payload })
}

fn body(frame: &Frame) -> Bytes {
    Bytes::from(frame.chunks().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat()).slice(4..)
}

/// A wire has three links with no delay, and keeps what has come out of the first.
struct Wire {
    uplink: Uplink,
    now_us: u64,
    inbound: [Inbound; 3],
    messages: Vec<Message>,
    bytes: usize,
}

impl Wire {
    fn new() -> Self {
        Self { uplink: uplink(), now_us: 0, inbound: Default::default(), messages: Vec::new(), bytes: 0 }
    }

    fn send(&mut self, message: &Message) {
        self.uplink.send(self.now_us, peers(), message);
    }

    fn stream(&mut self, payload: &Payload) {
        self.uplink.perform(self.now_us, &Action::Stream(payload.clone()));
    }

    fn run_ms(&mut self, time_ms: u64) {
        for _ in 0..time_ms {
            self.now_us += 1000;
            self.uplink.poll(self.now_us);
            for (nth, peer) in PEERS.into_iter().enumerate() {
                for frame in self.uplink.take(self.now_us, peer, true) {
                    self.bytes += if nth == 0 { frame.byte_len() } else { 0 };
                    match self.inbound[nth].receive(body(&frame)).unwrap() {
                        Received::Message(message) if nth == 0 => self.messages.push(message),
                        Received::Probe => {
                            self.uplink.on_echo(self.now_us, peer, Echo { clock_us: self.now_us, tcp_queue_us: None });
                        }
                        _ => {}
                    }
                }
            }
        }
    }
}

#[test]
fn a_vertex_names_what_was_sent_ahead_and_comes_out_whole() {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut wire = Wire::new();
    let mut sent = Vec::new();
    let mut streamed_bytes = 0;
    for _ in 0..60 {
        let mut payload = Payload::default();
        for _ in 0..random.random_range(1..5) {
            let piece = transaction([1, 500, 20_000, 300_000][random.random_range(0..4)]);
            wire.stream(&piece);
            wire.run_ms(random.random_range(0..40));
            payload.append(&piece);
        }
        streamed_bytes += payload.byte_len();
        // The rest stand for proposals that were abandoned.
        if random.random_ratio(3, 4) {
            sent.push(Message::Vertex(vertex(payload)));
            wire.send(sent.last().unwrap());
        }
    }
    wire.run_ms(2000);
    assert!(wire.messages == sent);
    assert!(wire.bytes < streamed_bytes * 101 / 100, "{} for {streamed_bytes}", wire.bytes);
}

#[test]
fn a_link_that_opens_in_the_middle_of_a_payload_gets_the_vertex_whole() {
    let mut wire = Wire::new();
    let payload = transaction(100_000);
    wire.stream(&payload);
    wire.run_ms(10);
    wire.uplink.open(wire.now_us, PEERS[0]);
    wire.inbound[0] = Inbound::default();
    let message = Message::Vertex(vertex(payload));
    wire.send(&message);
    wire.run_ms(1000);
    assert!(wire.messages == [message]);
}

#[test]
fn small_messages_and_empty_vertices_pass_bulk_and_an_answer_keeps_its_order() {
    let mut wire = Wire::new();
    let relay = Message::Relay(vertex(transaction(1 << 20)));
    let end = Message::SyncEnd { more_from: None };
    let empty = Message::Vertex(vertex(Payload::default()));
    wire.stream(&transaction(1 << 20));
    [&relay, &end].into_iter().for_each(|message| wire.send(message));
    wire.run_ms(10);
    [&Message::Full(true), &empty].into_iter().for_each(|message| wire.send(message));
    wire.run_ms(1);
    assert!(wire.messages == [Message::Full(true), empty]);
    wire.run_ms(3000);
    assert!(wire.messages[2..] == [relay, end]);
}

#[test]
fn what_waits_for_a_peer_that_reads_nothing_is_bounded() {
    let mut uplink = uplink();
    for now_us in 0..200 {
        // Each differs, since a link holds no vertex twice.
        let payload = transaction((1 << 20) - now_us as usize);
        uplink.perform(now_us, &Action::Stream(payload.clone()));
        for message in [Message::Vertex(vertex(payload.clone())), Message::Relay(vertex(payload.clone()))] {
            uplink.send(now_us, peers(), &message);
        }
        uplink.poll(now_us);
    }
    assert!((16 << 20..40 << 20).contains(&uplink.view(200, PEERS[0]).unwrap().backlog_bytes));
}

#[test]
fn only_the_last_8_mib_of_a_stream_can_be_named_and_only_once() {
    let mut inbound = Inbound::default();
    let payload = transaction((1 << 20) - 4);
    for nth in 0..10 {
        inbound.receive(body(&Frame::piece(nth << 20, payload.blob().clone()))).unwrap();
    }
    let mut is_named = |nth: u64| {
        let frame = Frame::vertex(nth << 20, (nth + 1) << 20, &vertex(Payload::default()));
        matches!(inbound.receive(body(&frame)), Ok(Received::Message(_)))
    };
    assert_eq!([1, 10, 2, 2, 9].map(&mut is_named), [false, false, true, false, true]);
}

#[test]
fn a_message_in_fragments_has_the_limit_of_a_whole_one() {
    let frame = Frame::fragment(Lane::Repair, MAX_FRAME_BYTES + 1, Blob::from(Bytes::from_static(b"x")));
    assert_eq!(Inbound::default().receive(body(&frame)).err(), Some(Malformed::Frame("its message is too long")));
}

#[test]
fn no_frames_panic_the_receiver() {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(2);
    let mut inbound = Inbound::default();
    let empty = vertex(Payload::default()).encode().contiguous();
    let mut outcomes = [0; 3];
    for _ in 0..100_000 {
        let base = [0, 0, 0, u64::MAX - 40][random.random_range(0..4)];
        let [first, second] = [(); 2].map(|()| (base + 5 * random.random_range(0..8u64)).to_be_bytes());
        let transactions = b"\0\0\0\x01x".repeat(random.random_range(0..10));
        let mut frame = match random.random_range(0..3) {
            0 => [&[PIECE][..], &first, &transactions].concat(),
            1 => [&[VERTEX][..], &first, &second, &empty].concat(),
            _ => [&[FRAGMENT, random.random_range(0..3)][..], &first[4..], &transactions].concat(),
        };
        if random.random_ratio(1, 10) {
            frame.truncate(random.random_range(0..frame.len()));
        }
        if random.random_ratio(1, 50) {
            inbound = Inbound::default();
        }
        match inbound.receive(frame.into()) {
            Ok(Received::Message(_)) => outcomes[0] += 1,
            Ok(_) => outcomes[1] += 1,
            Err(_) => outcomes[2] += 1,
        }
    }
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}

#[test]
fn frames_keep_their_released_encoding() {
    let bytes = || Blob::from(Bytes::from_static(b"ab"));
    let whole = |frame: Frame| frame.chunks().flat_map(|chunk| chunk.to_vec()).collect::<Vec<_>>();
    assert_eq!(whole(Frame::probe()), b"\0\0\0\x01\xf0");
    assert_eq!(whole(Frame::piece(7, bytes())), b"\0\0\0\x0b\xf1\0\0\0\0\0\0\0\x07ab");
    assert_eq!(whole(Frame::fragment(Lane::Repair, 9, bytes())), b"\0\0\0\x08\xf3\x01\0\0\0\x09ab");
    assert_eq!(whole(Frame::message(&Message::Full(true))), b"\0\0\0\x02\x25\x01");
    let empty = vertex(Payload::default());
    let range = b"\xf2\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02";
    assert_eq!(body(&Frame::vertex(1, 2, &empty)), [&range[..], &empty.encode().contiguous()].concat());
}

#[test]
fn a_vertex_is_not_queued_again_while_it_waits() {
    let mut wire = Wire::new();
    let relay = Message::Relay(vertex(transaction(100_000)));
    (0..3).for_each(|_| wire.send(&relay));
    wire.run_ms(1000);
    assert_eq!(wire.messages.len(), 1);
    wire.send(&relay);
    wire.run_ms(1000);
    assert_eq!(wire.messages.len(), 2);
}
