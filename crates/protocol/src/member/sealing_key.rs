//! Getting a sealing key chosen, and then getting it into this member's enclave from the hosts' parts.

use rorqual_types::boundary::{Mode, Request};
use rorqual_types::dealing::{Dealing, SignedDealing, Way};
use rorqual_types::{Chain, MemberId, MemberSet, Position, Term, codec};

use super::Member;
use crate::{Action, Message};

/// A dealing rides again after this many rounds, in case its vertex has been collected.
const RESEND_ROUNDS: u64 = 32;

/// An enclave needs the inherited key until this era's is active. That one's dealing holds all the earlier ones.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WhichKey {
    #[default]
    Own,
    Inherited,
}

/// All of it is about the enclave that was last opened.
#[derive(Default)]
pub(super) struct KeyHolding {
    wanted: WhichKey,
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
    /// With the era in which it was dealt.
    fn dealing(&self, key: WhichKey) -> Option<(&Chain, &Dealing)> {
        match key {
            WhichKey::Own => Some((&self.config.chain, self.orderer.sealing()?.active_dealing()?)),
            WhichKey::Inherited => self.config.chain.inherited_key(),
        }
    }

    /// A present member's number in that era.
    fn number_in(&self, era: &Chain, member: MemberId) -> Option<MemberId> {
        era.member_with(&self.config.committee().seat(member)?.identity.signing)
    }

    fn wanted_key(&self) -> WhichKey {
        let awaits_own = self.dealing(WhichKey::Own).is_none() && self.dealing(WhichKey::Inherited).is_some();
        if awaits_own { WhichKey::Inherited } else { WhichKey::Own }
    }

    pub(super) fn begin_holding_key(&mut self) {
        self.key_holding = KeyHolding { wanted: self.wanted_key(), ..KeyHolding::default() };
        if self.dealing(self.key_holding.wanted).is_none() {
            self.step.actions.push(Action::Enclave(Request::Deal));
        }
    }

    pub(super) fn on_restored(&mut self, key: WhichKey, is_restored: bool) {
        if key == self.key_holding.wanted {
            self.key_holding.is_restored = is_restored;
            if is_restored && key == WhichKey::Inherited {
                self.step.actions.push(Action::Enclave(Request::Deal));
            }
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
    fn part_for(&self, term: Term, member: MemberId, key: WhichKey) -> Option<Vec<u8>> {
        let (Mode::Enclave { identity, .. }, (dealt_in, dealing)) = (self.mode(term, member)?, self.dealing(key)?)
        else {
            return None;
        };
        let own = self.config.signer.as_ref();
        let part = dealing.part_of(dealt_in, self.number_in(dealt_in, self.config.me)?, own)?;
        let way = Way { own, from: own.identity().exchange, to: identity.exchange };
        Some(way.mask(&self.config.chain, &dealing.key, &part).to_vec())
    }

    pub(super) fn on_part_request(&mut self, from: MemberId, term: Term, key: WhichKey) {
        match (self.part_for(term, from, key), key) {
            (Some(masked), WhichKey::Own) => self.step.reply(from, Message::Part { term, masked }),
            (Some(masked), WhichKey::Inherited) => self.step.reply(from, Message::InheritedPart { term, masked }),
            _ if self.mode(term, from).is_none() => self.step.reply(from, Message::KeyRequest { member: from, term }),
            _ => {}
        }
    }

    pub(super) fn on_part(&mut self, from: MemberId, term: Term, key: WhichKey, masked: Vec<u8>) {
        if key == self.key_holding.wanted && self.has_certified_mode(term) && !self.part_holders().contains(from) {
            self.key_holding.parts.push((from, masked));
        }
    }

    fn part_holders(&self) -> MemberSet {
        self.key_holding.parts.iter().map(|(holder, _)| *holder).collect()
    }

    /// A peer that has not output the key yet gives no answer, so the heartbeat asks again.
    pub(super) fn ask_for_parts(&mut self, among: MemberSet) {
        if let Some(term) = self.key_holding.asked_for.filter(|_| !self.key_holding.is_restored) {
            let request = match self.key_holding.wanted {
                WhichKey::Own => Message::PartRequest { term },
                WhichKey::Inherited => Message::InheritedPartRequest { term },
            };
            self.step.send(among - self.part_holders(), request);
        }
    }

    pub(super) fn poll_sealing_key(&mut self) {
        let (key, term, me) = (self.wanted_key(), self.terms.entered, self.config.me);
        if key != self.key_holding.wanted {
            self.key_holding = KeyHolding { wanted: key, ..KeyHolding::default() };
        }
        if self.key_holding.is_restored || self.setup.enclave.is_none() || self.dealing(key).is_none() {
            return;
        }
        if self.has_certified_mode(term) && self.key_holding.asked_for.replace(term) != Some(term) {
            self.ask_for_parts(self.config.others());
            self.part_for(term, me, key).into_iter().for_each(|own| self.on_part(me, term, key, own));
        }
        if let Some(request) = self.restoring_request(key) {
            self.step.actions.push(Action::Enclave(request));
            self.key_holding.shown = Some(self.key_holding.parts.len());
        }
    }

    /// At first with whatever parts there are, since an enclave that outlived its host has the key still.
    fn restoring_request(&self, key: WhichKey) -> Option<Request> {
        let (KeyHolding { parts, shown, .. }, (dealt_in, dealing)) = (&self.key_holding, self.dealing(key)?);
        if *shown == Some(parts.len()) {
            return None;
        }
        let parts: Vec<_> = parts
            .iter()
            .filter_map(|(holder, part)| Some((self.number_in(dealt_in, *holder)?, part.clone())))
            .collect();
        let are_enough = dealt_in.committee().has_correct(parts.iter().map(|(holder, _)| *holder).collect());
        (shown.is_none() || are_enough).then(|| match key {
            WhichKey::Own => Request::Restore { dealing: dealing.clone(), parts },
            WhichKey::Inherited => {
                Request::Inherit { dealt_in: dealt_in.genesis().clone(), dealing: dealing.clone(), parts }
            }
        })
    }
}
