//! What this member has voted for. That is on disk before the vote leaves, and is kept until the slot is settled here.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use rorqual_types::{Ballot, MemberId, Offer, Position, Slot};

use crate::context::Context;
use crate::message::{Backing, MAX_LIST, Vote};
use crate::record::Fact;
use crate::switch::switched_off;
use crate::{Branch, Message, host_broadcast};

/// This member's votes in one slot.
#[derive(Clone, Copy, Default)]
struct Cast {
    /// The one offer that it has voted for, or echoed.
    voted: Option<Offer>,
    /// The ballot for which it has sent Bracha's Ready. That need not be the one that it echoed.
    readied: Option<Ballot>,
    /// A repeat costs every member a check, so a peer cannot get one before this time.
    repeat_us: u64,
}

#[derive(Default)]
pub(in crate::broadcast) struct Ballots {
    /// A slot in the DAG or below the floor gets no vote, and the store keeps both facts. So such slots are dropped.
    cast: BTreeMap<Slot, Cast>,
    /// The votes to send at the end of this poll.
    queued: Vec<Vote>,
    /// The first proof against each host that has signed two vertices for one slot.
    equivocations: BTreeMap<MemberId, Arc<[Offer; 2]>>,
}

impl Ballots {
    pub fn voted(&self, slot: Slot) -> Option<Offer> {
        self.cast.get(&slot)?.voted
    }

    pub fn equivocation_of(&self, member: MemberId) -> Option<Position> {
        self.equivocations.get(&member).map(|proof| proof[0].ballot.slot.position)
    }

    pub fn facts(&self) -> impl Iterator<Item = Fact> {
        let facts_of = |cast: &Cast| cast.voted.map(Fact::Voted).into_iter().chain(cast.readied.map(Fact::Readied));
        self.cast.values().flat_map(facts_of).chain(self.equivocations.values().cloned().map(Fact::TwoOffers))
    }

    pub(super) fn restore(&mut self, fact: Fact) {
        match fact {
            Fact::Voted(offer) => self.note_vote(offer),
            Fact::Readied(ballot) => self.note_ready(ballot),
            Fact::TwoOffers(proof) => drop(self.equivocations.insert(proof[0].ballot.slot.author, proof)),
            _ => debug_assert!(false, "a fact of another part"),
        }
    }

    /// Takes note of a vote that is stored already. For this member's own offer, its proposal is.
    pub(super) fn note_vote(&mut self, offer: Offer) {
        self.cast.entry(offer.ballot.slot).or_default().voted = Some(offer);
    }

    /// Stores this member's one vote in a slot.
    pub(super) fn vote(&mut self, cx: &mut Context, offer: Offer) {
        debug_assert!(self.voted(offer.ballot.slot).is_none(), "a second vote in one slot");
        self.note_vote(offer);
        if !switched_off!(cx.switch(), StoreVoteFirst) {
            cx.remember(Fact::Voted(offer));
        }
    }

    pub(super) fn is_ready(&self, slot: Slot) -> bool {
        self.cast.get(&slot).is_some_and(|cast| cast.readied.is_some())
    }

    fn note_ready(&mut self, ballot: Ballot) {
        let cast = self.cast.entry(ballot.slot).or_default();
        cast.readied = Some(ballot);
        cast.repeat_us = 0;
    }

    /// Stores Bracha's Ready, and returns whether it is new. It can conflict with no other, so even a member that has
    /// lost its disk sends it.
    pub(super) fn declare_ready(&mut self, cx: &mut Context, ballot: Ballot) -> bool {
        let is_new = !self.is_ready(ballot.slot);
        if is_new {
            self.note_ready(ballot);
            cx.remember(Fact::Readied(ballot));
        }
        is_new
    }

    /// Returns the furthest vote that this member has cast in a slot.
    pub(super) fn own_vote(&self, cx: &Context, slot: Slot) -> Option<Vote> {
        let Cast { voted, readied, .. } = *self.cast.get(&slot)?;
        readied.map(|ballot| Vote { ballot, backing: Backing::Ready }).or_else(|| {
            let ballot = voted?.ballot;
            Some(Vote { ballot, backing: host_broadcast::of(cx.chain()).backing(&|| cx.config().sign(&ballot)) })
        })
    }

    /// Queues that vote for all and returns it, unless it has gone out within the last Δ.
    pub(super) fn queue_vote(&mut self, cx: &Context, slot: Slot) -> Option<Vote> {
        let cast = self.cast.get_mut(&slot).filter(|cast| cast.repeat_us <= cx.now_us())?;
        cast.repeat_us = cx.after_deltas(1);
        self.own_vote(cx, slot).inspect(|vote| self.queued.push(*vote))
    }

    pub(super) fn send_queued(&mut self, cx: &mut Context) {
        let mut votes = std::mem::take(&mut self.queued);
        // If an Echo and a Ready fall in one poll, the later says all.
        votes.reverse();
        votes.sort_by_key(|vote| vote.ballot.slot);
        votes.dedup_by_key(|vote| vote.ballot.slot);
        for votes in votes.chunks(MAX_LIST) {
            cx.send_once_stored(cx.others(), Message::Votes(votes.to_vec()));
        }
    }

    /// Stores two different offers for one slot, if they are the first proof against their author.
    pub(super) fn record_equivocation(&mut self, cx: &mut Context, offers: [Offer; 2]) {
        let Slot { position, author } = offers[1].ballot.slot;
        if let Entry::Vacant(first) = self.equivocations.entry(author) {
            cx.remember(Fact::TwoOffers(Arc::clone(first.insert(Arc::new(offers)))));
            cx.took(Branch::RecordedTwoOffers);
            cx.notice(format!("member {author}'s host signed two vertices in {position}; at most one is ordered"));
        }
    }

    pub(super) fn forget(&mut self, slot: Slot) {
        self.cast.remove(&slot);
    }

    pub(super) fn collect_below(&mut self, floor: Position) {
        while let Some(entry) = self.cast.first_entry().filter(|entry| entry.key().position < floor) {
            entry.remove();
        }
    }
}
