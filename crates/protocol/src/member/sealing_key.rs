//! Getting a sealing key chosen, and then getting it into this member's enclave from the hosts' parts.

use std::sync::Arc;

use rorqual_types::boundary::{Mode, Request};
use rorqual_types::dealing::{Dealing, SignedDealing, Way};
use rorqual_types::{MemberId, MemberSet, Position, Term, codec};

use super::Member;
use crate::{Action, Message};

/// A dealing rides again after this many rounds, in case its vertex has been collected.
const RESEND_ROUNDS: u64 = 32;

/// All of it is about the enclave that was last opened.
#[derive(Default)]
pub(super) struct KeyHolding {
    own_dealing: Option<SignedDealing>,
    dealt_in: Option<Position>,
    /// The first from each host.
    parts: Vec<(MemberId, Vec<u8>)>,
    /// The term for which they were last asked for.
    asked_for: Option<Term>,
    /// How many of them the enclave has been shown.
    shown: Option<usize>,
    pub is_restored: bool,
}

impl Member {
    fn active_dealing(&self) -> Option<Arc<Dealing>> {
        self.orderer.sealing()?.active_dealing().cloned()
    }

    pub(super) fn begin_holding_key(&mut self) {
        self.key_holding = KeyHolding::default();
        if self.active_dealing().is_none() {
            self.step.actions.push(Action::Enclave(Request::Deal));
        }
    }

    pub(super) fn on_dealt(&mut self, signed: SignedDealing) {
        self.key_holding.own_dealing = Some(signed);
    }

    pub(super) fn has_dealing_to_deliver(&self) -> bool {
        let is_wanted =
            self.orderer.sealing().is_none_or(|it| it.active_after.is_none() && !it.dealers.contains(self.config.me));
        is_wanted && self.key_holding.own_dealing.is_some()
    }

    /// For this member's vertex in that round.
    pub(super) fn dealing_to_attach(&mut self, position: Position) -> Option<Vec<u8>> {
        let is_due = self.key_holding.dealt_in.is_none_or(|last| position >= last.plus(RESEND_ROUNDS));
        if !is_due || !SignedDealing::may_ride_in(position) || !self.has_dealing_to_deliver() {
            return None;
        }
        self.key_holding.dealt_in = Some(position);
        self.key_holding.own_dealing.as_ref().map(codec::to_vec)
    }

    /// A part goes only to an enclave that n−f members have attested for this chain.
    fn part_for(&self, term: Term, member: MemberId) -> Option<Vec<u8>> {
        let (Mode::Enclave { identity, .. }, dealing) = (self.mode(term, member)?, self.active_dealing()?) else {
            return None;
        };
        let (chain, own) = (&self.config.chain, self.config.signer.as_ref());
        let way = Way { own, from: own.identity().exchange, to: identity.exchange };
        Some(way.mask(chain, &dealing.key, &dealing.part_of(chain, self.config.me, own)?).to_vec())
    }

    pub(super) fn on_part_request(&mut self, from: MemberId, term: Term) {
        match self.part_for(term, from) {
            Some(masked) => self.step.reply(from, Message::Part { term, masked }),
            None if self.mode(term, from).is_none() => {
                self.step.reply(from, Message::KeyRequest { member: from, term })
            }
            None => {}
        }
    }

    pub(super) fn on_part(&mut self, from: MemberId, term: Term, masked: Vec<u8>) {
        if self.has_certified_mode(term) && self.key_holding.parts.iter().all(|(holder, _)| *holder != from) {
            self.key_holding.parts.push((from, masked));
        }
    }

    fn part_holders(&self) -> MemberSet {
        self.key_holding.parts.iter().map(|(holder, _)| *holder).collect()
    }

    /// A peer that has not output the key yet gives no answer, so the heartbeat asks again.
    pub(super) fn ask_for_parts(&mut self, among: MemberSet) {
        if let Some(term) = self.key_holding.asked_for.filter(|_| !self.key_holding.is_restored) {
            self.step.send(among - self.part_holders(), Message::PartRequest { term });
        }
    }

    pub(super) fn poll_sealing_key(&mut self) {
        if self.key_holding.is_restored || self.setup.enclave.is_none() {
            return;
        }
        let (Some(dealing), term) = (self.active_dealing(), self.terms.entered) else { return };
        if self.has_certified_mode(term) && self.key_holding.asked_for.replace(term) != Some(term) {
            self.ask_for_parts(self.config.others());
            self.part_for(term, self.config.me).inspect(|own| self.on_part(self.config.me, term, own.clone()));
        }
        // At first with whatever there is, since an enclave that outlived its host has the key still.
        let KeyHolding { parts, shown, .. } = &self.key_holding;
        if shown.is_none_or(|shown| shown < parts.len() && self.config.committee().has_correct(self.part_holders())) {
            self.step
                .actions
                .push(Action::Enclave(Request::Restore { dealing: (*dealing).clone(), parts: parts.clone() }));
            self.key_holding.shown = Some(parts.len());
        }
    }
}
