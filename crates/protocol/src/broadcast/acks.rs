//! Acks, which let an enclave see that n−f members had its vertex within 2Δ.

use std::collections::BTreeMap;

use rorqual_types::boundary::Request;
use rorqual_types::crypto::{AckKey, AckTag, Identity};
use rorqual_types::{Header, MemberId, MemberSet, Position};

use crate::Message;
use crate::context::Context;

/// Acks are awaited for this many of this member's vertices at most.
const MAX_AWAITED: usize = 4096;

/// The Acks for one of this member's own vertices.
#[derive(Default)]
struct Awaited {
    /// Only the first Ack of each of these peers counts.
    senders: MemberSet,
    /// The enclave has not been shown these yet.
    unshown: Vec<(MemberId, AckTag)>,
    /// Whether the enclave has been shown some, and has not answered.
    is_with_enclave: bool,
}

#[derive(Default)]
pub(super) struct Acks {
    /// The key that this host shares with each author's latest enclave.
    keys: BTreeMap<MemberId, (Identity, AckKey)>,
    /// This member's own vertices for which the enclave has not had enough Acks.
    awaited: BTreeMap<Position, Awaited>,
    /// Those among them for which something has changed since the last poll.
    stale: Vec<Position>,
}

impl Acks {
    /// Returns the Ack for a vertex that this enclave has signed, unless its key is weak.
    pub fn acknowledge(&mut self, cx: &Context, enclave: &Identity, header: &Header) -> Option<Message> {
        let author = header.slot.author;
        if self.keys.get(&author).is_none_or(|(known, _)| known != enclave) {
            let signer = &cx.config().signer;
            let secret = signer.agree(&enclave.exchange)?;
            let key = AckKey::derive(&secret, &cx.chain().hash(), enclave, &signer.identity());
            self.keys.insert(author, (*enclave, key));
        }
        Some(Message::Ack { position: header.slot.position, tag: self.keys.get(&author)?.1.tag(&header.digest) })
    }

    /// Begins to gather Acks for this member's vertex of a round.
    pub fn expect(&mut self, position: Position) {
        self.awaited.insert(position, Awaited::default());
        if self.awaited.len() > MAX_AWAITED {
            self.awaited.pop_first();
        }
    }

    pub fn on_ack(&mut self, from: MemberId, position: Position, tag: AckTag) {
        if let Some(awaited) = self.awaited.get_mut(&position)
            && awaited.senders.insert(from)
        {
            awaited.unshown.push((from, tag));
            self.stale.push(position);
        }
    }

    /// Takes the enclave's answer. The host cannot tell a forged Ack, so it goes on until the enclave has had enough.
    pub fn on_taken(&mut self, position: Position, are_enough: bool) {
        if are_enough {
            self.awaited.remove(&position);
        } else if let Some(awaited) = self.awaited.get_mut(&position) {
            awaited.is_with_enclave = false;
            self.stale.push(position);
        }
    }

    /// Shows the enclave the Acks of each vertex that has a quorum of them.
    pub fn poll(&mut self, cx: &mut Context) {
        for position in self.stale.drain(..) {
            let Some(awaited) = self.awaited.get_mut(&position) else { continue };
            let is_quorum = cx.committee().is_quorum(awaited.senders.with(cx.me()));
            if is_quorum && !awaited.is_with_enclave && !awaited.unshown.is_empty() {
                awaited.is_with_enclave = true;
                cx.ask_enclave(Request::Acks { position, acks: std::mem::take(&mut awaited.unshown) });
            }
        }
    }
}
