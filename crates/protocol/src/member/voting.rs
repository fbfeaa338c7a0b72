//! Vertices that no enclave has signed, from their author's offer until votes seal them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::{Ballot, Broadcast, MemberId, Offer, SignedVertex, Slot};

use super::Member;
use super::parking::{Arrival, quota_bytes};
use crate::Message;
use crate::broadcast::{self, Support, Tally};
use crate::message::{Backing, MAX_LIST, Vote};

#[derive(Default)]
struct Instance {
    tally: Tally,
    /// At most one, under its author's offer.
    body: Option<(Offer, Arrival)>,
    /// What came from the author itself: the vertex, or this member's chunk.
    direct: Option<Offer>,
    is_answered: bool,
    /// The votes did not come by themselves.
    was_helped: bool,
}

pub(super) struct Voting {
    open: BTreeMap<Slot, Instance>,
    /// By author.
    body_bytes: Vec<usize>,
    /// Slots with news since the last poll.
    stale: BTreeSet<Slot>,
    unasked: BTreeSet<Slot>,
}

impl Voting {
    pub fn new(size: usize) -> Self {
        Self { open: BTreeMap::new(), body_bytes: vec![0; size], stale: BTreeSet::new(), unasked: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn body(&self, slot: Slot) -> Option<&Arc<SignedVertex>> {
        self.open.get(&slot)?.body.as_ref().map(|(_, arrival)| &arrival.vertex)
    }

    pub fn has_heard_author(&self, slot: Slot) -> bool {
        self.open.get(&slot).is_some_and(|instance| instance.direct.is_some())
    }

    pub fn tally(&self, slot: Slot) -> Option<&Tally> {
        self.open.get(&slot).map(|instance| &instance.tally)
    }

    /// For when this member may have come to be allowed to vote.
    pub fn look_again(&mut self) {
        self.stale.extend(self.open.keys());
    }

    fn touch(&mut self, slot: Slot) -> &mut Instance {
        self.stale.insert(slot);
        self.open.entry(slot).or_default()
    }

    fn take_body(&mut self, slot: Slot) -> Option<(Offer, Arrival)> {
        let (offer, arrival) = self.open.get_mut(&slot)?.body.take()?;
        self.body_bytes[slot.author.index()] -= arrival.cost_bytes();
        Some((offer, arrival))
    }

    /// Over the quota, the author's furthest body goes. It is pulled when it is needed.
    fn keep_body(&mut self, offer: Offer, arrival: Arrival) {
        let slot = offer.ballot.slot;
        self.take_body(slot);
        self.body_bytes[slot.author.index()] += arrival.cost_bytes();
        self.touch(slot).body = Some((offer, arrival));
        while self.body_bytes[slot.author.index()] > quota_bytes(self.body_bytes.len())
            && let Some((&furthest, _)) =
                self.open.iter().rfind(|(at, it)| at.author == slot.author && it.body.is_some())
        {
            self.take_body(furthest);
        }
    }

    pub fn close(&mut self, slot: Slot) {
        self.take_body(slot);
        self.open.remove(&slot);
    }
}

impl Member {
    pub(super) fn votes_are_unsigned(&self) -> bool {
        self.config.chain.genesis().broadcast() == Broadcast::Bracha
    }

    pub(super) fn is_open(&self, slot: Slot) -> bool {
        self.is_in_window(slot.position) && !self.holds(slot)
    }

    /// For any offer under its author's signature. Returns whether its slot is open.
    pub(super) fn on_offer(&mut self, offer: Offer, is_direct: bool) -> bool {
        let slot = offer.ballot.slot;
        self.note_heard(slot);
        self.compare_with_vote(offer);
        if !self.is_open(slot) {
            if is_direct && self.holds(slot) && slot.author != self.config.me {
                self.note_arrival(slot, true, false);
                self.send_proof(slot, slot.author);
            }
            return false;
        }
        let backing = broadcast::of(&self.config.chain).backing(&|| offer.signature);
        let instance = self.voting.touch(slot);
        // This member's own vote comes from its records, which may say more.
        if slot.author != self.config.me {
            instance.tally.add(slot.author, Vote { ballot: offer.ballot, backing });
        }
        if is_direct {
            instance.direct = Some(offer);
            instance.is_answered = slot.author == self.config.me;
            if slot.author == self.config.me {
                self.ballots.note_vote(offer);
            }
        }
        true
    }

    pub(super) fn on_offered_vertex(&mut self, offer: Offer, arrival: Arrival) {
        let slot = offer.ballot.slot;
        if !self.on_offer(offer, arrival.is_direct) {
            return;
        }
        if arrival.is_direct || arrival.from == self.config.me {
            self.pulls.forget(slot);
        } else if self.votes_are_unsigned() {
            self.voting.unasked.insert(slot);
        }
        let held = self.voting.open.get(&slot).and_then(|instance| instance.body.as_ref()).map(|(held, _)| *held);
        held.inspect(|held| self.compare_offers(*held, offer));
        if held.is_none_or(|held| held.ballot != offer.ballot && self.support(&offer.ballot) > Support::Open) {
            self.voting.keep_body(offer, arrival);
        }
    }

    pub(super) fn count_vote(&mut self, voter: MemberId, vote: Vote) {
        if self.is_open(vote.ballot.slot) {
            self.voting.touch(vote.ballot.slot).tally.add(voter, vote);
        }
    }

    pub(super) fn on_vote_certificate(&mut self, certificate: &Certificate<Ballot>) {
        let ballot = certificate.statement;
        if self.is_open(ballot.slot) {
            let instance = self.voting.touch(ballot.slot);
            instance.was_helped = true;
            for &(voter, signature) in &certificate.signatures {
                instance.tally.replace(voter, Vote { ballot, backing: Backing::Signed(signature) });
            }
        }
    }

    fn support(&self, ballot: &Ballot) -> Support {
        let broadcast = broadcast::of(&self.config.chain);
        let committee = self.config.committee();
        self.voting.tally(ballot.slot).map_or(Support::Open, |tally| broadcast.support(committee, tally, ballot))
    }

    /// This member's own votes count at once, so one slot can take several turns.
    pub(super) fn poll_voting(&mut self) {
        while let Some(slot) = self.voting.stale.pop_first() {
            if self.is_open(slot) {
                self.answer_author(slot);
                // After a restart its own vote is on record, and not in the tally.
                if self.voting.tally(slot).is_some_and(|tally| tally.of(self.config.me).is_none()) {
                    self.own_vote(slot).inspect(|vote| self.count_vote(self.config.me, *vote));
                }
                self.weigh_votes(slot);
            }
        }
        let unasked: Vec<_> =
            std::mem::take(&mut self.voting.unasked).into_iter().filter(|it| self.is_open(*it)).collect();
        for slots in unasked.chunks(MAX_LIST) {
            self.step.send(self.connected, Message::VotesRequest(slots.to_vec()));
        }
        while let Some(&slot) = self.voting.open.keys().next().filter(|slot| slot.position < self.dag.floor()) {
            self.voting.close(slot);
        }
    }

    fn answer_author(&mut self, slot: Slot) {
        if let Some(Instance { direct: Some(offer), is_answered: false, .. }) = self.voting.open.get(&slot)
            && self.vote(*offer)
        {
            self.voting.touch(slot).is_answered = true;
        }
    }

    fn weigh_votes(&mut self, slot: Slot) {
        let Some(instance) = self.voting.open.get(&slot) else { return };
        let held = instance.body.as_ref().map(|(offer, _)| offer.ballot);
        let standing = |ballot: Ballot| (self.support(&ballot), ballot, instance.tally.voters(&ballot));
        let best = instance.tally.ballots().into_iter().map(standing);
        let Some((support, ballot, voters)) =
            best.max_by_key(|(support, _, voters)| (*support, self.config.committee().weight(*voters)))
        else {
            return;
        };
        if support > Support::Open && self.votes_are_unsigned() {
            self.declare_ready(ballot);
        }
        if held == Some(ballot) {
            if support == Support::Sealed {
                self.admit_sealed(slot);
            }
        } else if support > Support::Open || (held.is_none() && self.config.committee().has_correct(voters)) {
            // The body is usually just behind its votes, unless its author sent another or has lately sent none.
            let is_left_out =
                ballot.commitment.is_none() && self.dispersal.is_suspected(slot.author, self.now.monotonic_us);
            self.pull_from_voters(slot, voters, is_left_out || held.is_some());
        }
    }

    fn admit_sealed(&mut self, slot: Slot) {
        let (Some((offer, arrival)), Some(instance)) = (self.voting.take_body(slot), self.voting.open.get(&slot))
        else {
            return;
        };
        let seal = broadcast::of(&self.config.chain).seal(&instance.tally, offer);
        let is_direct = instance.direct.is_some_and(|direct| direct.ballot == offer.ballot) && !instance.was_helped;
        let vertex = Arc::new(SignedVertex { seal, ..Arc::unwrap_or_clone(arrival.vertex) });
        self.admit(Arrival { is_direct, vertex, ..arrival });
    }

    /// For the simulator's measurements: whether it knows which vertex is sealed in a slot.
    pub fn is_certified(&self, slot: Slot) -> bool {
        let mut ballots = self.voting.tally(slot).into_iter().flat_map(Tally::ballots);
        self.holds(slot) || ballots.any(|ballot| self.support(&ballot) == Support::Sealed)
    }
}
