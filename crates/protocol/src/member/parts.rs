//! The hosts' parts of a sealing key, on their way to an enclave: giving this host's, and gathering the others'.

use rorqual_types::boundary::{Mode, Request};
use rorqual_types::dealing::{Dealing, Way};
use rorqual_types::{Chain, MemberId, MemberSet, Term};

use super::Member;
use super::opening::ENCLAVE_PATIENCE_US;
use crate::{Action, Message};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WhichKey {
    /// This era's active key. Its dealing holds all the earlier ones.
    #[default]
    Own,
    Inherited,
    /// This dealer's, which waits for approvals.
    Candidate(MemberId),
}

/// The parts of one key, for the enclave that was last opened.
#[derive(Default)]
pub(super) struct Gathering {
    /// The first from each host.
    parts: Vec<(MemberId, Vec<u8>)>,
    /// The term for which they were last asked for.
    asked_for: Option<Term>,
    /// How many of them the enclave has been shown.
    shown: Option<usize>,
    shown_at_us: u64,
}

impl Gathering {
    fn holders(&self) -> MemberSet {
        self.parts.iter().map(|(holder, _)| *holder).collect()
    }
}

impl Member {
    /// With the era in which it was dealt.
    pub(super) fn dealing(&self, key: WhichKey) -> Option<(&Chain, &Dealing)> {
        match key {
            WhichKey::Own => Some((&self.config.chain, self.orderer.sealing()?.active_dealing()?)),
            WhichKey::Inherited => self.config.chain.inherited_key(),
            WhichKey::Candidate(dealer) => Some((&self.config.chain, &self.orderer.candidates().of(dealer)?.dealing)),
        }
    }

    /// `None` for a key that the enclave does not need, or has.
    fn gathering(&mut self, key: WhichKey) -> Option<&mut Gathering> {
        match key {
            WhichKey::Candidate(dealer) => self.approvals.checks.get_mut(&dealer),
            _ => self.key_holding.gathering(key),
        }
    }

    /// A present member's number in that era.
    fn number_in(&self, era: &Chain, member: MemberId) -> Option<MemberId> {
        era.member_with(&self.config.committee().seat(member)?.identity.signing)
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
        let answer = match (self.part_for(term, from, key), key) {
            (Some(masked), WhichKey::Own) => Message::Part { term, masked },
            (Some(masked), WhichKey::Inherited) => Message::InheritedPart { term, masked },
            (Some(masked), WhichKey::Candidate(dealer)) => Message::CandidatePart { term, dealer, masked },
            (None, _) if self.mode(term, from).is_none() => Message::KeyRequest { member: from, term },
            (None, _) => return,
        };
        self.step.reply(from, answer);
    }

    pub(super) fn on_part(&mut self, from: MemberId, term: Term, key: WhichKey, masked: Vec<u8>) {
        if self.has_certified_mode(term)
            && let Some(gathering) = self.gathering(key).filter(|gathering| !gathering.holders().contains(from))
        {
            gathering.parts.push((from, masked));
        }
    }

    /// A peer that has not output the dealing yet gives no answer, so the heartbeat asks again.
    pub(super) fn repeat_part_requests(&mut self, among: MemberSet) {
        let candidates: Vec<_> = self.approvals.checks.keys().copied().map(WhichKey::Candidate).collect();
        for key in [WhichKey::Own, WhichKey::Inherited].into_iter().chain(candidates) {
            self.ask_for_parts(key, among);
        }
    }

    fn ask_for_parts(&mut self, key: WhichKey, among: MemberSet) {
        let Some((term, holders)) = self.gathering(key).and_then(|it| Some((it.asked_for?, it.holders()))) else {
            return;
        };
        let request = match key {
            WhichKey::Own => Message::PartRequest { term },
            WhichKey::Inherited => Message::InheritedPartRequest { term },
            WhichKey::Candidate(dealer) => Message::CandidatePartRequest { term, dealer },
        };
        self.step.send(among - holders, request);
    }

    /// Asks for the parts once a term, and shows the enclave those that have come.
    pub(super) fn gather(&mut self, key: WhichKey) {
        let term = self.terms.entered;
        let me = self.config.me;
        if self.setup.enclave.is_none() || self.dealing(key).is_none() {
            return;
        }
        if self.has_certified_mode(term)
            && self.gathering(key).is_some_and(|it| it.asked_for.replace(term) != Some(term))
        {
            self.ask_for_parts(key, self.config.others());
            self.part_for(term, me, key).into_iter().for_each(|own| self.on_part(me, term, key, own));
        }
        let now_us = self.now.monotonic_us;
        let is_due =
            |it: &&mut Gathering| it.shown != Some(it.parts.len()) || now_us >= it.shown_at_us + ENCLAVE_PATIENCE_US;
        let Some(gathering) = self.gathering(key).filter(is_due) else { return };
        gathering.shown_at_us = now_us;
        let is_first = gathering.shown.replace(gathering.parts.len()).is_none();
        let parts = gathering.parts.clone();
        self.step.actions.extend(self.request_with(key, parts, is_first).map(Action::Enclave));
    }

    /// The first has whatever parts there are, since an enclave that outlived its host has the key still.
    fn request_with(&self, key: WhichKey, parts: Vec<(MemberId, Vec<u8>)>, is_first: bool) -> Option<Request> {
        let (dealt_in, dealing) = self.dealing(key)?;
        let renumber = |(holder, part)| Some((self.number_in(dealt_in, holder)?, part));
        let parts: Vec<_> = parts.into_iter().filter_map(renumber).collect();
        let are_enough = dealt_in.committee().has_correct(parts.iter().map(|(holder, _)| *holder).collect());
        let dealing = dealing.clone();
        match key {
            WhichKey::Candidate(_) => are_enough.then_some(Request::Check { dealing, parts }),
            _ if !is_first && !are_enough => None,
            WhichKey::Own => Some(Request::Restore { dealing, parts }),
            WhichKey::Inherited => Some(Request::Inherit { dealt_in: dealt_in.genesis().clone(), dealing, parts }),
        }
    }
}
