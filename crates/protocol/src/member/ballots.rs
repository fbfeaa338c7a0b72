//! What this member has voted for. It is on disk before the vote leaves, and is kept until its slot is settled here.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use rorqual_types::{Ballot, MemberId, MemberSet, Offer, Position, Slot};

use super::Member;
use crate::message::{Backing, MAX_LIST, Vote};
use crate::record::Fact;
use crate::task::{Task, Work};
use crate::{Action, Branch, Halt, Message, Rule, broadcast};

#[derive(Clone, Copy, Default)]
struct Cast {
    voted: Option<Offer>,
    readied: Option<Ballot>,
    /// A repeat costs every member a check, so a peer cannot ask for one before this.
    repeat_us: u64,
}

#[derive(Default)]
pub(super) struct Ballots {
    cast: BTreeMap<Slot, Cast>,
    unsent: Vec<Vote>,
    /// The first proof against each host that has signed twice.
    pub two_offers: BTreeMap<MemberId, Arc<[Offer; 2]>>,
}

impl Ballots {
    pub fn voted(&self, slot: Slot) -> Option<Offer> {
        self.cast.get(&slot)?.voted
    }

    pub fn note_vote(&mut self, offer: Offer) {
        self.cast.entry(offer.ballot.slot).or_default().voted = Some(offer);
    }

    pub fn note_ready(&mut self, ballot: Ballot) {
        let cast = self.cast.entry(ballot.slot).or_default();
        cast.readied = Some(ballot);
        cast.repeat_us = 0;
    }

    /// A slot in the DAG or below the floor gets no vote, and the store keeps both facts.
    pub fn forget(&mut self, slot: Slot) {
        self.cast.remove(&slot);
    }

    pub fn collect_below(&mut self, floor: Position) {
        while let Some(entry) = self.cast.first_entry().filter(|entry| entry.key().position < floor) {
            entry.remove();
        }
    }

    pub fn facts(&self) -> impl Iterator<Item = Fact> {
        let cast = self
            .cast
            .values()
            .flat_map(|it| it.voted.map(Fact::Voted).into_iter().chain(it.readied.map(Fact::Readied)));
        cast.chain(self.two_offers.values().cloned().map(Fact::TwoOffers))
    }
}

impl Member {
    /// Earlier terms stay open, or a host's last vertex there would never be sealed. A later one is not open yet, so
    /// that a member which has lost its disk knows in which terms it may have voted.
    fn may_vote(&self, slot: Slot) -> bool {
        let term = slot.position.term;
        !self.amnesia.is_active
            && (self.setup.echoes_from.saturating_sub(1)..=self.terms.entered).contains(&term)
            && (term == self.terms.entered || self.config.obeys(Rule::VoteInEarlierTerms))
    }

    /// For an offer from its author, in an open slot. Returns false if it must be asked again later.
    pub(super) fn vote(&mut self, offer: Offer) -> bool {
        let slot = offer.ballot.slot;
        match self.ballots.voted(slot) {
            // Its own signature tells an author that has lost its records why it gets no vote.
            Some(earlier) if earlier.ballot != offer.ballot => {
                self.step.reply(slot.author, Message::EarlierOffer(earlier))
            }
            Some(_) => {}
            None if !self.may_vote(slot) => return false,
            None => {
                self.ballots.note_vote(offer);
                if self.config.obeys(Rule::StoreVoteFirst) {
                    self.remember(Fact::Voted(offer));
                }
            }
        }
        self.cast_again(slot);
        true
    }

    /// Bracha's Ready can conflict with no other, so even a member that has lost its disk sends it.
    pub(super) fn declare_ready(&mut self, ballot: Ballot) {
        if self.ballots.cast.get(&ballot.slot).is_none_or(|cast| cast.readied.is_none()) {
            self.ballots.note_ready(ballot);
            self.remember(Fact::Readied(ballot));
            self.cast_again(ballot.slot);
        }
    }

    /// How far this member has come in a slot.
    pub(super) fn own_vote(&self, slot: Slot) -> Option<Vote> {
        let Cast { voted, readied, .. } = *self.ballots.cast.get(&slot)?;
        readied.map(|ballot| Vote { ballot, backing: Backing::Ready }).or_else(|| {
            let ballot = voted?.ballot;
            Some(Vote { ballot, backing: broadcast::of(&self.config.chain).backing(&|| self.config.sign(&ballot)) })
        })
    }

    pub(super) fn repeat_ready(&mut self, slot: Slot) {
        if self.ballots.cast.get(&slot).is_some_and(|cast| cast.readied.is_some()) {
            self.cast_again(slot);
        }
    }

    fn cast_again(&mut self, slot: Slot) {
        let now_us = self.now.monotonic_us;
        let next_us = self.after_deltas(1);
        let Some(cast) = self.ballots.cast.get_mut(&slot).filter(|cast| cast.repeat_us <= now_us) else { return };
        cast.repeat_us = next_us;
        if let Some(vote) = self.own_vote(slot) {
            self.ballots.unsent.push(vote);
            self.count_vote(self.config.me, vote);
        }
    }

    /// An author asks when its vertex is stuck, and then anyone may be short of votes. So all get that answer.
    pub(super) fn on_votes_request(&mut self, from: MemberId, mut slots: Vec<Slot>) {
        slots.sort_unstable();
        slots.dedup();
        let mut votes = Vec::new();
        let mut stored = Vec::new();
        for slot in slots {
            match self.dag.digest(slot) {
                Some(digest) if self.votes_are_unsigned() => {
                    votes.push(Vote { ballot: Ballot { slot, digest, commitment: None }, backing: Backing::Delivered });
                }
                None if slot.position >= self.dag.floor() && slot.author == from => self.cast_again(slot),
                None if slot.position >= self.dag.floor() => votes.extend(self.own_vote(slot)),
                _ => stored.push(slot),
            }
        }
        if !votes.is_empty() {
            self.step.send_once_stored(MemberSet::only(from), Message::Votes(votes));
        }
        if !stored.is_empty() {
            self.step
                .once_stored(Action::Task(Task(Work::Answer { to: from, request: Message::VotesRequest(stored) })));
        }
    }

    /// Two offers fork nothing, since only one can be sealed. So they are recorded, and that is all.
    pub(super) fn compare_offers(&mut self, known: Offer, new: Offer) {
        let Slot { position, author } = new.ballot.slot;
        if known.ballot == new.ballot {
            return;
        }
        if author == self.config.me {
            if self.is_offering(position) {
                self.note_loss("a peer holds another vertex of its own");
            }
        } else if !self.config.obeys(Rule::OnlyRecordHostEquivocation) {
            self.halt(Halt::Diverged { commits: self.ledger.tip().commits });
        } else if let Entry::Vacant(first) = self.ballots.two_offers.entry(author) {
            let proof = Arc::clone(first.insert(Arc::new([known, new])));
            self.remember(Fact::TwoOffers(proof));
            self.step.took(Branch::RecordedTwoOffers);
            self.step
                .notice(format!("member {author}'s host signed two vertices in {position}; at most one is ordered"));
        }
    }

    pub(super) fn compare_with_vote(&mut self, offer: Offer) {
        if let Some(known) = self.ballots.voted(offer.ballot.slot) {
            self.compare_offers(known, offer);
        }
    }

    pub(super) fn send_votes(&mut self) {
        let mut votes = std::mem::take(&mut self.ballots.unsent);
        // Of an Echo and a Ready that fall in one poll, the later says all.
        votes.reverse();
        votes.sort_by_key(|vote| vote.ballot.slot);
        votes.dedup_by_key(|vote| vote.ballot.slot);
        for votes in votes.chunks(MAX_LIST) {
            self.step.send_once_stored(self.config.others(), Message::Votes(votes.to_vec()));
        }
    }
}
