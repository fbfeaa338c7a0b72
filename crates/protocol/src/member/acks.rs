//! Acks, which let an enclave see that n−f members had its vertex within 2Δ.

use std::collections::BTreeMap;

use rorqual_types::boundary::Request;
use rorqual_types::crypto::{AckKey, AckTag, Identity};
use rorqual_types::{Header, MemberId, MemberSet, Position};

use super::Member;
use crate::{Action, Message};

const MAX_AWAITED: usize = 4096;

#[derive(Default)]
struct Awaited {
    senders: MemberSet,
    unsent: Vec<(MemberId, AckTag)>,
    is_with_enclave: bool,
}

#[derive(Default)]
pub(super) struct Acks {
    /// For each author's latest enclave.
    keys: BTreeMap<MemberId, (Identity, AckKey)>,
    awaited: BTreeMap<Position, Awaited>,
    ready: Vec<Position>,
}

impl Acks {
    pub fn expect(&mut self, position: Position) {
        self.awaited.insert(position, Awaited::default());
        if self.awaited.len() > MAX_AWAITED {
            self.awaited.pop_first();
        }
    }
}

impl Member {
    pub(super) fn acknowledge(&mut self, enclave: &Identity, header: &Header) {
        let author = header.slot.author;
        if self.acks.keys.get(&author).is_none_or(|(known, _)| known != enclave) {
            let signer = &self.config.signer;
            let key = AckKey::derive(
                &signer.agree(&enclave.exchange),
                &self.config.chain.hash(),
                enclave,
                &signer.identity(),
            );
            self.acks.keys.insert(author, (*enclave, key));
        }
        if let Some((_, key)) = self.acks.keys.get(&author) {
            self.piggyback
                .add_ack(author, Message::Ack { position: header.slot.position, tag: key.tag(&header.digest) });
        }
    }

    pub(super) fn on_ack(&mut self, from: MemberId, position: Position, tag: AckTag) {
        if let Some(awaited) = self.acks.awaited.get_mut(&position)
            && awaited.senders.insert(from)
        {
            awaited.unsent.push((from, tag));
            self.acks.ready.push(position);
        }
    }

    /// The host cannot tell a forged Ack, so it goes on until the enclave has had enough.
    pub(super) fn on_acks_taken(&mut self, position: Position, enough: bool) {
        if enough {
            self.acks.awaited.remove(&position);
        } else if let Some(awaited) = self.acks.awaited.get_mut(&position) {
            awaited.is_with_enclave = false;
            self.acks.ready.push(position);
        }
    }

    pub(super) fn poll_acks(&mut self) {
        for position in self.acks.ready.drain(..) {
            let Some(awaited) = self.acks.awaited.get_mut(&position) else { continue };
            let is_quorum = self.config.committee().is_quorum(awaited.senders.with(self.config.me));
            if is_quorum && !awaited.is_with_enclave && !awaited.unsent.is_empty() {
                awaited.is_with_enclave = true;
                let acks = std::mem::take(&mut awaited.unsent);
                self.step.actions.push(Action::Enclave(Request::Acks { position, acks }));
            }
        }
    }
}
