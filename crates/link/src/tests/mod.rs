mod framing;
mod pacing;

use std::sync::Arc;

use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Payload, Seat, Setting};

use crate::Uplink;

const PEERS: [MemberId; 3] = [MemberId(1), MemberId(2), MemberId(3)];

/// Returns the uplink of member 0 of four, with a link to each peer.
fn uplink() -> Uplink {
    let seat = |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
    let genesis = Genesis::new([0; 32], Committee::new((0..4).map(seat).collect()).unwrap());
    let genesis = Genesis { settings: vec![Setting::AllowSoftwareEnclaves], ..genesis };
    let mut uplink = Uplink::new(Arc::new(Chain::new(genesis, &Curve25519).unwrap()), MemberId(0));
    PEERS.into_iter().for_each(|peer| uplink.open(0, peer));
    uplink
}

fn peers() -> MemberSet {
    PEERS.into_iter().collect()
}

fn transaction(bytes: usize) -> Payload {
    Payload::from_transactions([(0..bytes).map(|index| (index % 251) as u8).collect::<Vec<_>>()]).unwrap()
}
