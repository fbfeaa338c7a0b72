//! What one broadcast must say of itself.

use std::sync::Arc;

use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, Committee, Endorsement, MemberSet, Offer, Payload, SignedVertex, Vertex};

use super::tally::Tally;
use crate::message::Backing;
use crate::{Config, Message};

/// A vertex under its author's signature, and what that author sends to whom.
pub struct Offered {
    pub vertex: Arc<SignedVertex>,
    pub messages: Vec<(MemberSet, Message)>,
}

/// How far the votes for a ballot have come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Support {
    Undecided,
    /// No other vertex can be endorsed in its slot, so this member says that it is ready.
    Unique,
    Endorsed,
}

pub(crate) trait HostBroadcast: Sync {
    /// Returns the message delays until all members hold a correct author's vertex, whatever the faulty ones do.
    fn delays(&self) -> u64;

    /// Tells whether each member gets the whole vertex from its author. Otherwise it gets a chunk of its own, which
    /// exists only once the vertex does, so nothing can be streamed ahead.
    fn sends_whole_vertex(&self) -> bool {
        true
    }

    /// Tells whether votes are signed, and so make a certificate that can be passed on. Unsigned votes take a second
    /// step, Bracha's Ready.
    fn signs_votes(&self) -> bool {
        true
    }

    /// Signs a vertex, and returns the messages for the members `to`. The same vertex always gives the same offer.
    fn offer(&self, config: &Config, vertex: Vertex, payload: Payload, to: MemberSet) -> Offered {
        let slot = vertex.slot;
        let digest = Vertex::digest_body(vertex.body(&payload).chunks());
        let vertex = sign(config, Ballot { slot, digest, commitment: None }, vertex, payload);
        Offered { messages: vec![(to, Message::Vertex(Arc::clone(&vertex)))], vertex }
    }

    /// Returns a host's answer to the first offer in a slot. `sign` gives its signature, if that is wanted.
    fn backing(&self, sign: &dyn Fn() -> Signature) -> Backing;

    fn support(&self, committee: &Committee, tally: &Tally, ballot: &Ballot) -> Support;

    /// Returns what a vertex carries once its support is [`Support::Endorsed`].
    fn endorsement(&self, tally: &Tally, offer: Offer) -> Endorsement;
}

pub(super) fn sign(config: &Config, ballot: Ballot, vertex: Vertex, payload: Payload) -> Arc<SignedVertex> {
    Arc::new(SignedVertex {
        endorsement: Endorsement::Host(Offer { ballot, signature: config.sign(&ballot) }),
        vertex,
        payload,
    })
}
