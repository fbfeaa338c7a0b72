//! Voting: endorses a vertex that no enclave has signed. Its author offers it, and each host votes once a slot.
//!
//! What a vote is, and which votes are enough, differs between the modes. `host_broadcast/` has that.

mod ballots;
mod chunks;
mod instances;

use std::collections::BTreeSet;
use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::{Ballot, MemberId, MemberSet, Offer, Position, SignedVertex, Slot, TransactionId};

use ballots::Ballots;
use chunks::Chunks;
use instances::Instances;

use super::parking::Arrival;
use super::slots::Slots;
use crate::Message;
use crate::context::Context;
use crate::host_broadcast::{self, Support};
use crate::keys::Keys;
use crate::message::{Backing, Chunk, MAX_LIST, Vote};
use crate::record::{Fact, Proposal};
use crate::task::Work;

/// What the votes in one slot call for.
pub(super) enum Decision {
    /// The vertex has enough votes, and now carries them.
    Endorsed(Arrival),
    /// A vertex that this member lacks has votes, so the voters should be asked for it.
    LacksBody { ballot: Ballot, voters: MemberSet, holds_rival: bool },
}

pub(super) struct Voting {
    instances: Instances,
    ballots: Ballots,
    chunks: Chunks,
    /// The slots whose vertex came second-hand, and for which all peers should be asked how they have voted.
    unasked: BTreeSet<Slot>,
}

/// Unsigned votes make no certificate, so a member that misses them must ask each voter.
fn are_votes_unsigned(cx: &Context) -> bool {
    !host_broadcast::of(cx.chain()).signs_votes()
}

/// These take offers, bodies and votes.
impl Voting {
    pub fn new(size: usize) -> Self {
        Self {
            instances: Instances::new(size),
            ballots: Ballots::default(),
            chunks: Chunks::new(size),
            unasked: BTreeSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.instances.len() + self.chunks.len()
    }

    pub fn ballots(&self) -> &Ballots {
        &self.ballots
    }

    pub fn restore(&mut self, fact: Fact) {
        self.ballots.restore(fact);
    }

    /// Returns the offered vertex that this member holds in a slot.
    pub fn body(&self, slot: Slot) -> Option<&Arc<SignedVertex>> {
        self.instances.get(slot)?.body().map(|(_, arrival)| &arrival.vertex)
    }

    /// Tells whether any ballot in a slot has enough votes.
    pub fn has_endorsed(&self, cx: &Context, slot: Slot) -> bool {
        let mut ballots = self.instances.get(slot).into_iter().flat_map(|instance| instance.tally.ballots());
        ballots.any(|ballot| self.support(cx, &ballot) == Support::Endorsed)
    }

    fn support(&self, cx: &Context, ballot: &Ballot) -> Support {
        let Some(instance) = self.instances.get(ballot.slot) else { return Support::Undecided };
        host_broadcast::of(cx.chain()).support(cx.committee(), &instance.tally, ballot)
    }

    /// Takes an offer for a vacant slot. It counts as its author's vote, and gets this member's if it came directly.
    pub fn on_offer(&mut self, cx: &Context, offer: Offer, is_direct: bool) {
        let slot = offer.ballot.slot;
        let is_own = slot.author == cx.me();
        let instance = self.instances.touch(slot);
        // This member's own vote comes from its records, which may say more.
        if !is_own {
            let backing = host_broadcast::of(cx.chain()).backing(&|| offer.signature);
            instance.tally.add(slot.author, Vote { ballot: offer.ballot, backing });
        }
        if is_direct {
            instance.direct = Some(offer);
            instance.is_answered = is_own;
            if is_own {
                self.ballots.note_vote(offer);
            }
        }
    }

    /// Keeps an offered vertex, unless another is held and this one has no support. Returns the offer held before.
    pub fn on_body(&mut self, cx: &Context, offer: Offer, arrival: Arrival) -> Option<Offer> {
        let slot = offer.ballot.slot;
        if !arrival.is_direct && arrival.from != cx.me() && are_votes_unsigned(cx) {
            self.unasked.insert(slot);
        }
        let held = self.instances.get(slot).and_then(|instance| instance.body()).map(|(held, _)| *held);
        if held.is_none_or(|held| held.ballot != offer.ballot && self.support(cx, &offer.ballot) > Support::Undecided) {
            self.instances.keep_body(offer, arrival);
        }
        held
    }

    pub fn count(&mut self, slots: Slots, voter: MemberId, vote: Vote) {
        if slots.is_vacant(vote.ballot.slot) {
            self.instances.touch(vote.ballot.slot).tally.add(voter, vote);
        }
    }

    /// A certificate's votes replace whatever its signers have said directly.
    pub fn on_certificate(&mut self, slots: Slots, certificate: &Certificate<Ballot>) {
        let ballot = certificate.statement;
        if slots.is_vacant(ballot.slot) {
            let instance = self.instances.touch(ballot.slot);
            instance.was_helped = true;
            for &(voter, signature) in &certificate.signatures {
                instance.tally.replace(voter, Vote { ballot, backing: Backing::Signed(signature) });
            }
        }
    }

    pub fn record_equivocation(&mut self, cx: &mut Context, offers: [Offer; 2]) {
        self.ballots.record_equivocation(cx, offers);
    }

    /// Sends this member's own chunk on to all, the first time that it comes.
    pub fn pass_on_chunk(&self, cx: &mut Context, slots: Slots, from: MemberId, chunk: &Chunk) {
        let slot = chunk.offer.ballot.slot;
        if slots.is_vacant(slot) && self.instances.get(slot).is_none_or(|instance| instance.direct.is_none()) {
            cx.send(cx.others().without(from), Message::Chunk(chunk.clone()));
        }
    }

    pub fn keep_chunk(&mut self, slots: Slots, chunk: Chunk) {
        if self.instances.lacks_body(slots, chunk.offer.ballot.slot) {
            self.chunks.keep(chunk);
        }
    }

    pub fn decode_chunks(&mut self, cx: &mut Context, slots: Slots) {
        self.chunks.poll(cx, |slot| self.instances.lacks_body(slots, slot));
    }
}

/// These cast this member's votes, and weigh all votes.
impl Voting {
    /// Goes through the slots in which something has changed, until one calls for more than a vote. This member's own
    /// votes count at once, so one slot can take several turns.
    pub fn next_decision(&mut self, cx: &mut Context, slots: Slots, keys: &Keys) -> Option<Decision> {
        while let Some(slot) = self.instances.take_stale() {
            if !slots.is_vacant(slot) {
                continue;
            }
            self.answer_author(cx, slots, keys, slot);
            // After a restart its own vote is on record, and not in the tally.
            if self.instances.get(slot).is_some_and(|instance| instance.tally.of(cx.me()).is_none())
                && let Some(vote) = self.ballots.own_vote(cx, slot)
            {
                self.count(slots, cx.me(), vote);
            }
            if let Some(decision) = self.weigh(cx, slots, slot) {
                return Some(decision);
            }
        }
        None
    }

    /// Votes for the offer that came from a slot's author, once this member may.
    fn answer_author(&mut self, cx: &mut Context, slots: Slots, keys: &Keys, slot: Slot) {
        let Some(offer) = self.instances.get(slot).filter(|it| !it.is_answered).and_then(|it| it.direct) else {
            return;
        };
        match self.ballots.voted(slot) {
            // Its own signature tells an author that has lost its records why it gets no vote.
            Some(earlier) if earlier.ballot != offer.ballot => cx.reply(slot.author, Message::EarlierOffer(earlier)),
            Some(_) => {}
            None if keys.may_vote(cx, slot.position.term) => self.ballots.vote(cx, offer),
            None => return,
        }
        self.cast(cx, slots, slot);
        self.instances.touch(slot).is_answered = true;
    }

    /// Queues this member's vote for all, and counts it, unless that was done within the last Δ.
    fn cast(&mut self, cx: &Context, slots: Slots, slot: Slot) {
        if let Some(vote) = self.ballots.queue_vote(cx, slot) {
            self.count(slots, cx.me(), vote);
        }
    }

    fn weigh(&mut self, cx: &mut Context, slots: Slots, slot: Slot) -> Option<Decision> {
        let instance = self.instances.get(slot)?;
        let held = instance.body().map(|(offer, _)| offer.ballot);
        let standing = |ballot: Ballot| (self.support(cx, &ballot), ballot, instance.tally.voters(&ballot));
        let standings = instance.tally.ballots().into_iter().map(standing);
        let (support, ballot, voters) =
            standings.max_by_key(|(support, _, voters)| (*support, cx.committee().weight(*voters)))?;
        if support > Support::Undecided && are_votes_unsigned(cx) && self.ballots.declare_ready(cx, ballot) {
            self.cast(cx, slots, slot);
        }
        if held == Some(ballot) {
            return (support == Support::Endorsed).then(|| self.endorse(cx, slot))?.map(Decision::Endorsed);
        }
        let is_worth_pull = support > Support::Undecided || (held.is_none() && cx.committee().has_correct(voters));
        is_worth_pull.then_some(Decision::LacksBody { ballot, voters, holds_rival: held.is_some() })
    }

    fn endorse(&mut self, cx: &Context, slot: Slot) -> Option<Arrival> {
        let (offer, arrival) = self.instances.take_body(slot)?;
        let instance = self.instances.get(slot)?;
        let endorsement = host_broadcast::of(cx.chain()).endorsement(&instance.tally, offer);
        let is_direct = instance.direct.is_some_and(|direct| direct.ballot == offer.ballot) && !instance.was_helped;
        let vertex = Arc::new(SignedVertex { endorsement, ..Arc::unwrap_or_clone(arrival.vertex) });
        Some(Arrival { is_direct, vertex, ..arrival })
    }

    pub fn send_votes(&mut self, cx: &mut Context) {
        self.ballots.send_queued(cx);
    }

    /// Has each slot weighed again.
    pub fn look_again(&mut self) {
        self.instances.look_again();
    }
}

/// These repair lost offers and votes.
impl Voting {
    /// Sends this member's proposal to those among `peers` whose vote is missing. The rest are only asked to vote
    /// again.
    pub fn send_offer(
        &mut self,
        cx: &mut Context,
        slots: Slots,
        proposal: &Arc<Proposal>,
        ids: &Arc<[TransactionId]>,
        peers: MemberSet,
    ) {
        let vacant: Vec<_> = proposal.vertices.iter().map(|it| it.slot).filter(|slot| slots.is_vacant(*slot)).collect();
        if vacant.is_empty() {
            return;
        }
        let has_voted = |peer, slot| {
            let theirs = self.instances.get(slot).and_then(|instance| instance.tally.of(peer));
            self.ballots.voted(slot).zip(theirs).is_some_and(|(own, theirs)| own.ballot == theirs.ballot)
        };
        let to = peers.filter(|peer| vacant.iter().any(|slot| !has_voted(peer, *slot)));
        if are_votes_unsigned(cx) {
            cx.send(peers - to, Message::VotesRequest(vacant.clone()));
            for slot in vacant {
                if self.ballots.is_ready(slot) {
                    self.cast(cx, slots, slot);
                }
            }
        }
        cx.run_once_stored(Work::Offer { proposal: Arc::clone(proposal), ids: Arc::clone(ids), to });
    }

    pub fn ask_for_votes(&mut self, cx: &mut Context, slots: Slots) {
        let unasked: Vec<_> = std::mem::take(&mut self.unasked).into_iter().filter(|it| slots.is_vacant(*it)).collect();
        for unasked in unasked.chunks(MAX_LIST) {
            cx.send(cx.connected(), Message::VotesRequest(unasked.to_vec()));
        }
    }

    /// Shows an author that the vertex which this member holds in its slot is endorsed.
    pub fn send_proof(&mut self, cx: &mut Context, slots: Slots, slot: Slot) {
        match slots.parking.vertex(slot).and_then(|vertex| host_broadcast::proof(&vertex.endorsement)) {
            Some(proof) => cx.reply_once_stored(slot.author, proof),
            None => self.on_votes_request(cx, slots, slot.author, vec![slot]),
        }
    }

    /// An author asks when its vertex is stuck, and then anyone may be short of votes. So all get that answer.
    pub fn on_votes_request(&mut self, cx: &mut Context, slots: Slots, from: MemberId, mut asked: Vec<Slot>) {
        asked.sort_unstable();
        asked.dedup();
        let mut votes = Vec::new();
        let mut stored = Vec::new();
        for slot in asked {
            match slots.dag().digest(slot) {
                Some(digest) if are_votes_unsigned(cx) => {
                    votes.push(Vote { ballot: Ballot { slot, digest, commitment: None }, backing: Backing::Delivered });
                }
                None if slot.position >= slots.floor() && slot.author == from => self.cast(cx, slots, slot),
                None if slot.position >= slots.floor() => votes.extend(self.ballots.own_vote(cx, slot)),
                _ => stored.push(slot),
            }
        }
        if !votes.is_empty() {
            cx.reply_once_stored(from, Message::Votes(votes));
        }
        if !stored.is_empty() {
            cx.run_once_stored(Work::Answer { to: from, request: Message::VotesRequest(stored) });
        }
    }
}

/// These drop what is settled.
impl Voting {
    /// Drops the votes and the body in a slot whose vertex is endorsed.
    pub fn close(&mut self, slot: Slot) {
        self.instances.close(slot);
    }

    pub fn close_below(&mut self, floor: Position) {
        self.instances.close_below(floor);
    }

    pub fn forget_chunks(&mut self, slot: Slot) {
        self.chunks.forget(slot);
    }

    /// Drops this member's own vote in a slot whose vertex is in the DAG.
    pub fn forget_ballot(&mut self, slot: Slot) {
        self.ballots.forget(slot);
    }

    pub fn collect_below(&mut self, floor: Position) {
        self.ballots.collect_below(floor);
        self.chunks.collect_below(floor);
    }
}
