//! The broadcasts that need no enclave. Where an enclave would refuse to sign twice, each host votes once a slot.
//!
//! They differ in what an author sends, what a vote is, and which votes endorse a vertex. Each says so by implementing
//! `HostBroadcast`, and keeps no state. `broadcast/voting/` does the rest, and sends every vote to all.

mod avid;
mod bracha;
mod pull;
mod scheme;
mod tally;

use std::sync::Arc;

use rorqual_types::{Broadcast, Chain, Endorsement, MemberSet, Payload, Vertex};

pub(crate) use avid::rebuild;
pub use scheme::Offered;
pub(crate) use scheme::{HostBroadcast, Support};
pub(crate) use tally::Tally;

use crate::message::{Backing, Vote};
use crate::{Config, Message};

/// Returns the broadcast that members without an enclave use on this chain.
pub(crate) fn of(chain: &Chain) -> &'static dyn HostBroadcast {
    match chain.genesis().broadcast() {
        Broadcast::Rorqual | Broadcast::Pull => &pull::Pull,
        Broadcast::Bracha => &bracha::Bracha,
        Broadcast::Avid => &avid::SemiAvid,
    }
}

/// Signs a vertex with the host's key. The caller must make sure that it has signed no other for that slot.
pub fn offer(config: &Config, vertex: Vertex, payload: Payload, to: MemberSet) -> Offered {
    of(&config.chain).offer(config, vertex, payload, to)
}

/// Returns the message that shows a peer that a vertex is endorsed. An enclave's header needs none.
pub(crate) fn proof(endorsement: &Endorsement) -> Option<Message> {
    match endorsement {
        Endorsement::Enclave(_) => None,
        Endorsement::Host(offer) => {
            Some(Message::Votes(vec![Vote { ballot: offer.ballot, backing: Backing::Delivered }]))
        }
        Endorsement::Votes(certificate) => Some(Message::VoteCertificate(Arc::new(certificate.clone()))),
    }
}
