//! The hosts' parts of a sealing key, on their way to an enclave: giving this host's, and gathering the others'.

use rorqual_types::boundary::{Mode, Request};
use rorqual_types::dealing::{Dealing, PartChannel};
use rorqual_types::{Chain, MemberId, MemberSet, Term};

use crate::Message;
use crate::context::Context;
use crate::keys::Keys;
use crate::ordering::Ordering;

/// A request to the enclave is made again after this long, in case a full queue has dropped its answer. That is far
/// longer than any request takes, whatever Δ is.
pub(super) const ENCLAVE_PATIENCE_US: u64 = 10_000_000;
/// A dealing or an approval rides again after this many rounds, in case its vertex has been collected.
pub(super) const RESEND_ROUNDS: u64 = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum WhichKey {
    /// This is the era's active key. Its dealing holds all the earlier keys.
    #[default]
    Own,
    /// This is the key that was active when the last era ended.
    Inherited,
    /// This is the key that the named member has dealt, and that waits for approvals.
    Candidate(MemberId),
}

impl WhichKey {
    /// Returns the era in which the key was dealt, and its dealing, if this member knows of one.
    pub(super) fn dealing<'a>(self, chain: &'a Chain, ordering: &'a Ordering) -> Option<(&'a Chain, &'a Dealing)> {
        match self {
            Self::Own => Some((chain, ordering.chosen_key()?.active_dealing()?)),
            Self::Inherited => chain.inherited_key(),
            Self::Candidate(dealer) => Some((chain, &ordering.candidates().of(dealer)?.dealing)),
        }
    }
}

/// Returns the number that a present member had in an earlier era.
fn number_in(era: &Chain, cx: &Context, member: MemberId) -> Option<MemberId> {
    era.member_with(&cx.committee().seat(member)?.identity.signing)
}

/// Returns this host's part of a key, masked for a member's enclave. A part goes only to an enclave that n−f members
/// have attested for this chain.
fn part_for(
    cx: &Context,
    ordering: &Ordering,
    keys: &Keys,
    term: Term,
    member: MemberId,
    key: WhichKey,
) -> Option<Vec<u8>> {
    let Mode::Enclave { identity, .. } = keys.mode(cx, term, member)? else { return None };
    let (dealt_in, dealing) = key.dealing(cx.chain(), ordering)?;
    let own = cx.config().signer.as_ref();
    let part = dealing.part_of(dealt_in, number_in(dealt_in, cx, cx.me())?, own)?;
    let way = PartChannel { own, from: own.identity().exchange, to: identity.exchange };
    Some(way.mask(cx.chain(), &dealing.key, &part)?.to_vec())
}

/// Gives a peer this host's part, or asks for the certificate of that peer's enclave.
pub(crate) fn on_part_request(
    cx: &mut Context,
    ordering: &Ordering,
    keys: &Keys,
    from: MemberId,
    term: Term,
    key: WhichKey,
) {
    let answer = match (part_for(cx, ordering, keys, term, from, key), key) {
        (Some(masked), WhichKey::Own) => Message::Part { term, masked },
        (Some(masked), WhichKey::Inherited) => Message::InheritedPart { term, masked },
        (Some(masked), WhichKey::Candidate(dealer)) => Message::CandidatePart { term, dealer, masked },
        (None, _) if keys.mode(cx, term, from).is_none() => Message::KeyRequest { member: from, term },
        (None, _) => return,
    };
    cx.reply(from, answer);
}

/// The parts of one key, for the enclave that was last attached.
#[derive(Default)]
pub(super) struct Gathering {
    /// Only the first part from each host is kept.
    parts: Vec<(MemberId, Vec<u8>)>,
    /// The term for which the hosts were last asked.
    asked_for: Option<Term>,
    /// How many parts there were when the enclave was last shown them.
    shown: Option<usize>,
    shown_at_us: u64,
}

impl Gathering {
    fn holders(&self) -> MemberSet {
        self.parts.iter().map(|(holder, _)| *holder).collect()
    }

    pub fn add(&mut self, from: MemberId, masked: Vec<u8>) {
        if !self.holders().contains(from) {
            self.parts.push((from, masked));
        }
    }

    /// Asks those among the peers whose part is missing. A peer that has not output the dealing yet gives no answer,
    /// so each heartbeat calls this again.
    pub fn ask(&self, cx: &mut Context, key: WhichKey, among: MemberSet) {
        let Some(term) = self.asked_for else { return };
        let request = match key {
            WhichKey::Own => Message::PartRequest { term },
            WhichKey::Inherited => Message::InheritedPartRequest { term },
            WhichKey::Candidate(dealer) => Message::CandidatePartRequest { term, dealer },
        };
        cx.send(among - self.holders(), request);
    }

    /// Asks for the parts once a term, and shows the enclave those that have come.
    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, key: WhichKey) {
        if keys.enclave().is_none() || key.dealing(cx.chain(), ordering).is_none() {
            return;
        }
        let term = keys.term();
        if keys.has_certified_key(cx, term) && self.asked_for.replace(term) != Some(term) {
            self.ask(cx, key, cx.others());
            if let Some(own) = part_for(cx, ordering, keys, term, cx.me(), key) {
                self.add(cx.me(), own);
            }
        }
        if self.shown != Some(self.parts.len()) || cx.now_us() >= self.shown_at_us + ENCLAVE_PATIENCE_US {
            self.shown_at_us = cx.now_us();
            let is_first = self.shown.replace(self.parts.len()).is_none();
            if let Some(request) = self.request(cx, ordering, key, is_first) {
                cx.ask_enclave(request);
            }
        }
    }

    /// Returns the request that shows the enclave the parts, once they are enough. The first request for an active key
    /// goes out with whatever parts there are, since an enclave that has outlived its host has the key still.
    fn request(&self, cx: &Context, ordering: &Ordering, key: WhichKey, is_first: bool) -> Option<Request> {
        let (dealt_in, dealing) = key.dealing(cx.chain(), ordering)?;
        let renumber = |(holder, part): &(MemberId, Vec<u8>)| Some((number_in(dealt_in, cx, *holder)?, part.clone()));
        let parts: Vec<_> = self.parts.iter().filter_map(renumber).collect();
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
