//! The broadcasts that need no enclave. Where an enclave would refuse to sign twice, each host votes once a slot.
//!
//! They differ in what an author sends, what a vote is, and which votes seal a vertex. `member/voting.rs` does the
//! rest, and hands a sealed vertex to the same intake as an enclave's.

mod avid;
mod bracha;
mod pull;
mod tally;

use std::sync::Arc;

use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, Chain, Committee, MemberSet, Offer, Payload, Seal, SignedVertex, Vertex};

pub(crate) use avid::rebuild;
pub(crate) use tally::Tally;

use crate::message::{Backing, Vote};
use crate::{Config, Message};

/// A vertex under its author's signature, and what that author sends to whom.
pub struct Offered {
    pub vertex: Arc<SignedVertex>,
    pub messages: Vec<(MemberSet, Message)>,
}

/// How far the votes for a ballot have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Support {
    Open,
    /// No other can be sealed in its slot. This member says that it is ready.
    Unique,
    Sealed,
}

pub(crate) trait Broadcast: Sync {
    /// Message delays until all members hold a correct author's vertex, whatever the faulty ones do.
    fn delays(&self) -> u64;

    /// The same vertex always gives the same offer.
    fn offer(&self, config: &Config, vertex: Vertex, payload: Payload, to: MemberSet) -> Offered {
        let slot = vertex.slot;
        let digest = Vertex::digest_body(vertex.body(&payload).chunks());
        let vertex = sign(config, Ballot { slot, digest, commitment: None }, vertex, payload);
        Offered { messages: vec![(to, Message::Vertex(Arc::clone(&vertex)))], vertex }
    }

    /// A host's answer to the first offer in a slot. `sign` gives its signature, if that is wanted.
    fn backing(&self, sign: &dyn Fn() -> Signature) -> Backing;

    fn support(&self, committee: &Committee, tally: &Tally, ballot: &Ballot) -> Support;

    /// For a ballot whose support is [`Support::Sealed`].
    fn seal(&self, tally: &Tally, offer: Offer) -> Seal;
}

/// The one that members without an enclave use.
pub(crate) fn of(chain: &Chain) -> &'static dyn Broadcast {
    match chain.genesis().broadcast() {
        rorqual_types::Broadcast::Rorqual | rorqual_types::Broadcast::Pull => &pull::Pull,
        rorqual_types::Broadcast::Bracha => &bracha::Bracha,
        rorqual_types::Broadcast::Avid => &avid::SemiAvid,
    }
}

/// Signs without asking whether it has signed before.
pub fn offer(config: &Config, vertex: Vertex, payload: Payload, to: MemberSet) -> Offered {
    of(&config.chain).offer(config, vertex, payload, to)
}

fn sign(config: &Config, ballot: Ballot, vertex: Vertex, payload: Payload) -> Arc<SignedVertex> {
    Arc::new(SignedVertex { seal: Seal::Host(Offer { ballot, signature: config.sign(&ballot) }), vertex, payload })
}

/// What tells a peer that a vertex which this member holds is sealed. An enclave's header needs no such word.
pub(crate) fn proof(seal: &Seal) -> Option<Message> {
    match seal {
        Seal::Enclave(_) => None,
        Seal::Host(offer) => Some(Message::Votes(vec![Vote { ballot: offer.ballot, backing: Backing::Delivered }])),
        Seal::Votes(certificate) => Some(Message::VoteCertificate(Arc::new(certificate.clone()))),
    }
}
