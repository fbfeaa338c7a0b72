//! Broadcast: gets each author's one vertex of a round into every member's DAG.
//!
//! A vertex is *endorsed* once it is known to be the only one in its slot. An enclave's signature shows that at once.
//! Without an enclave it takes the hosts' votes, in `voting/`. Either way the vertex then takes the same steps, which
//! `intake.rs` has in order: it is acknowledged, passed on, and parked until its edges are in the DAG. What does not
//! come by itself is rebuilt from shares (`dispersal/`), pulled by slot (`pull.rs`) or fetched as a range (`sync.rs`).
//! If the output stops all the same, `rivals.rs` looks for a broken enclave.

mod acks;
mod dispersal;
mod intake;
mod keyless;
mod lateness;
mod parking;
mod piggyback;
mod pull;
mod rivals;
mod slots;
mod sync;
#[cfg(test)]
mod tests;
mod voting;

use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::AckTag;
use rorqual_types::erasure::Share;
use rorqual_types::{
    Ballot, Edge, MemberId, MemberSet, Position, SignedHeader, SignedVertex, Slot, Term, TransactionId,
};

use acks::Acks;
use dispersal::Dispersal;
use keyless::Keyless;
use lateness::LateMarks;
pub(crate) use parking::Arrival;
use parking::Parking;
use piggyback::Piggyback;
use pull::Pulls;
use rivals::RivalSearch;
use slots::{DEEP_GAP_ROUNDS, Slots};
use sync::Syncer;
use voting::Voting;

use crate::context::Context;
use crate::keys::Keys;
use crate::message::{Status, Vote};
use crate::ordering::Ordering;
use crate::record::{Fact, Proposal};
use crate::statuses::Statuses;
use crate::switch::switched_off;
use crate::{Message, Record};

/// What the intake of a vertex needs from the other parts.
pub(crate) struct Inputs<'a> {
    /// An endorsed vertex goes into its DAG.
    pub ordering: &'a mut Ordering,
    /// It is told of this member's own vertices, which can show that data was lost.
    pub keys: &'a mut Keys,
    pub statuses: &'a Statuses,
    /// The proposal that this member has offered for votes, until that is endorsed.
    pub own_offer: Option<&'a Proposal>,
    /// How long a round has lately taken.
    pub round_us: u64,
}

pub(crate) struct Broadcast {
    /// A vertex that is not in the DAG waits in at most one of these three: for its key, for votes, or for its edges.
    keyless: Keyless,
    voting: Voting,
    parking: Parking,

    acks: Acks,
    dispersal: Dispersal,
    piggyback: Piggyback,
    pulls: Pulls,
    syncer: Syncer,
    rival_search: RivalSearch,
    late_marks: LateMarks,
}

/// These say what is known of the vertices and their authors.
impl Broadcast {
    pub fn new(size: usize) -> Self {
        Self {
            keyless: Keyless::new(size),
            voting: Voting::new(size),
            parking: Parking::new(size),
            acks: Acks::default(),
            dispersal: Dispersal::new(size),
            piggyback: Piggyback::default(),
            pulls: Pulls::new(size),
            syncer: Syncer::new(size),
            rival_search: RivalSearch::default(),
            late_marks: LateMarks::new(size),
        }
    }

    pub fn unproved_items(&self) -> usize {
        self.keyless.len() + self.voting.len() + self.parking.len() + self.dispersal.len() + self.pulls.len()
    }

    pub fn late_marks(&self) -> &LateMarks {
        &self.late_marks
    }

    pub fn dispersal(&self) -> &Dispersal {
        &self.dispersal
    }

    /// Returns the first round in which a member's host was seen to sign two vertices.
    pub fn equivocation_of(&self, member: MemberId) -> Option<Position> {
        self.voting.ballots().equivocation_of(member)
    }

    /// Tells whether this member knows which vertex is endorsed in a slot, even if it lacks the body.
    pub fn knows_endorsed(&self, cx: &Context, ordering: &Ordering, slot: Slot) -> bool {
        ordering.dag().contains(slot) || self.parking.vertex(slot).is_some() || self.voting.has_endorsed(cx, slot)
    }

    /// Returns what a snapshot must repeat of this part.
    pub fn facts(&self) -> impl Iterator<Item = Fact> {
        self.voting.ballots().facts()
    }

    /// Takes on a stored fact of a kind that [`Self::facts`] returns.
    pub fn restore(&mut self, fact: Fact) {
        self.voting.restore(fact);
    }
}

/// These take the peers' messages about vertices. `intake.rs` takes the vertices themselves.
impl Broadcast {
    pub fn on_ack(&mut self, from: MemberId, position: Position, tag: AckTag) {
        self.acks.on_ack(from, position, tag);
    }

    pub fn on_acks_taken(&mut self, position: Position, are_enough: bool) {
        self.acks.on_taken(position, are_enough);
    }

    /// Takes a peer's word that it holds these authors' vertices of these rounds.
    pub fn on_haves(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        term: Term,
        from: MemberId,
        haves: &[(Position, MemberSet)],
    ) {
        let slots = Slots::new(ordering, term, &self.parking);
        let near = haves.iter().filter(|(position, _)| slots.is_in_window(*position));
        for slot in near.flat_map(|(position, authors)| authors.iter().map(|author| position.of(author))) {
            self.dispersal.note_holders(cx, &mut self.late_marks, slot, MemberSet::only(from));
            if !switched_off!(cx.switch(), PullOnHave) {
                self.syncer.note_ahead(self.pulls.pull(cx, slots, slot, from));
            }
        }
    }

    /// A share also says that its sender holds the vertex.
    pub fn on_share(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        keys: &Keys,
        from: MemberId,
        header: SignedHeader,
        share: Share,
    ) {
        let slot = header.header.slot;
        self.on_haves(cx, ordering, keys.term(), from, &[(slot.position, MemberSet::only(slot.author))]);
        if Slots::new(ordering, keys.term(), &self.parking).is_vacant(slot)
            && keys.key(slot.position.term, slot.author).is_some_and(|key| key.has_key(&header.key))
        {
            self.dispersal.on_share(cx, from, header, share);
        }
    }

    pub fn on_missed(&mut self, cx: &Context, from: MemberId, authors: MemberSet) {
        self.dispersal.on_missed(cx, from, authors);
    }

    pub fn on_delay(
        &mut self,
        cx: &Context,
        ordering: &Ordering,
        term: Term,
        from: MemberId,
        position: Position,
        members: MemberSet,
    ) {
        self.late_marks.on_delay(cx, Slots::new(ordering, term, &self.parking), from, position, members);
    }

    /// A status is a have notice for each author's latest vertex, and shows whether its sender has output more.
    pub fn on_status(&mut self, cx: &mut Context, ordering: &Ordering, term: Term, from: MemberId, status: &Status) {
        if switched_off!(cx.switch(), PullOnHave) {
            return;
        }
        let slots = Slots::new(ordering, term, &self.parking);
        for (author, &position) in (0..).map(MemberId).zip(&status.frontier) {
            let slot = position.of(author);
            if position.term > term + 1 || self.parking.vertex(slot).is_some() {
                self.syncer.note_ahead(MemberSet::only(from));
            } else if position.is_valid() {
                self.syncer.note_ahead(self.pulls.pull(cx, slots, slot, from));
            }
        }
        self.syncer.compare_output(cx, ordering.output(), from, status.output);
    }

    /// Answers a request with those of its vertices that are not in the DAG, and so are not in the store.
    pub fn relay_waiting(&self, cx: &mut Context, to: MemberId, slots: &[Slot]) {
        for vertex in slots.iter().filter_map(|slot| self.parking.vertex(*slot).or(self.voting.body(*slot))) {
            // Its certificate may hold this member's own vote, which must not leave before it is on disk.
            cx.reply_once_stored(to, Message::Relay(Arc::clone(vertex)));
        }
    }

    /// Returns a slot in which this member holds a rival of a vertex that a peer has listed.
    pub fn rival_among(&self, ordering: &Ordering, term: Term, held: &[Edge]) -> Option<Slot> {
        rivals::first_rival(Slots::new(ordering, term, &self.parking), held)
    }

    pub fn on_sync_end(&mut self, cx: &Context, ordering: &Ordering, from: MemberId, more_from: Option<Position>) {
        self.syncer.on_end(cx, ordering.dag(), from, more_from);
    }

    pub fn on_votes(&mut self, ordering: &Ordering, term: Term, from: MemberId, votes: Vec<Vote>) {
        let slots = Slots::new(ordering, term, &self.parking);
        votes.into_iter().for_each(|vote| self.voting.count(slots, from, vote));
    }

    pub fn on_votes_request(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        term: Term,
        from: MemberId,
        asked: Vec<Slot>,
    ) {
        self.voting.on_votes_request(cx, Slots::new(ordering, term, &self.parking), from, asked);
    }

    pub fn on_vote_certificate(&mut self, ordering: &Ordering, term: Term, certificate: &Certificate<Ballot>) {
        self.voting.on_certificate(Slots::new(ordering, term, &self.parking), certificate);
    }
}

/// These send this member's own vertices, and what leaves with them.
impl Broadcast {
    /// Puts a vertex that this member's enclave has signed into the DAG, and sends it to all.
    pub fn publish(
        &mut self,
        cx: &mut Context,
        ordering: &mut Ordering,
        keys: &mut Keys,
        vertex: Arc<SignedVertex>,
        ids: Arc<[TransactionId]>,
    ) {
        let slot = vertex.slot();
        debug_assert_eq!(slot.author, cx.me());
        if let Some(signed) = vertex.endorsement.header() {
            self.late_marks.note_enclave_mark(cx, Slots::new(ordering, keys.term(), &self.parking), &signed.header);
        }
        self.acks.expect(slot.position);
        if slot.position >= ordering.dag().floor() {
            self.dispersal.note_holders(cx, &mut self.late_marks, slot, MemberSet::only(slot.author));
            if self.insert(cx, ordering, keys, &vertex, ids) {
                cx.store(Record::Vertex(Arc::clone(&vertex)));
            }
        } else {
            // The floor has passed it while it was being signed. It is sent anyway, or it would earn a late mark.
            keys.record_mut().note_endorsed(&vertex);
            cx.store(Record::Vertex(Arc::clone(&vertex)));
            cx.remember(Fact::LatestOwnVertex(vertex.as_edge()));
        }
        if switched_off!(cx.switch(), StoreBeforeSending) {
            return cx.send(cx.others(), Message::Vertex(vertex));
        }
        cx.send_once_stored(cx.others(), Message::Vertex(vertex));
    }

    /// Sends a proposal of a member without an enclave to those among `peers` whose vote is missing.
    pub fn send_offer(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        term: Term,
        proposal: &Arc<Proposal>,
        ids: &Arc<[TransactionId]>,
        peers: MemberSet,
    ) {
        self.voting.send_offer(cx, Slots::new(ordering, term, &self.parking), proposal, ids, peers);
    }

    /// Starts the clock against the members that have not reached a round in which this member's vertex is endorsed.
    pub fn on_own_endorsed(&mut self, cx: &Context, keys: &Keys, position: Position) {
        self.late_marks.on_own_endorsed(cx, keys, position);
    }

    /// Holds a signature on the log's tip, so that it leaves with this member's next vertex.
    pub fn hold_tip_signature(&mut self, signature: Message) {
        self.piggyback.hold_tip_signature(signature);
    }

    /// Sends all that is held, in the same write as a vertex that has just been published.
    pub fn send_held_with_vertex(&mut self, cx: &mut Context) {
        self.piggyback.send_with_vertex(cx);
    }

    /// Sends what has been held for too long.
    pub fn send_overdue_held(&mut self, cx: &mut Context, keys: &Keys, round_us: u64) {
        self.piggyback.poll(cx, keys.record().last_position(), round_us);
    }

    /// Sends the votes that this member has cast since the last call.
    pub fn send_votes(&mut self, cx: &mut Context) {
        self.voting.send_votes(cx);
    }
}

/// These run the timers, and follow what the other parts have done.
impl Broadcast {
    /// Repairs what has not come in time, and looks for members that are late.
    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, is_catching_up: bool) {
        let slots = Slots::new(ordering, keys.term(), &self.parking);
        self.dispersal.poll(cx, slots);
        self.voting.decode_chunks(cx, slots);
        self.acks.poll(cx);
        self.pulls.poll(cx, slots, is_catching_up);
        self.syncer.poll(cx, slots, is_catching_up);
        self.rival_search.poll(cx, slots, ordering.output_at_us());
        self.late_marks.poll(cx, slots, keys);
    }

    /// Tells whether a parked vertex waits to be tried again.
    pub fn has_parked_to_retry(&self) -> bool {
        self.parking.has_stale()
    }

    /// Drops what lies below the floor, and tries again the parked vertices that the DAG has come near.
    pub fn follow_output(&mut self, ordering: &Ordering, term: Term) {
        let floor = ordering.dag().floor();
        self.voting.collect_below(floor);
        self.dispersal.collect_below(floor);
        self.parking.collect_below(floor);
        self.parking.reach(ordering.front(term).plus(DEEP_GAP_ROUNDS + 2));
    }

    /// Fetches the vertices above a checkpoint that this member has just caught up to.
    pub fn on_caught_up(&mut self, cx: &Context) {
        self.parking.look_again_at_all();
        self.syncer.note_ahead(cx.connected());
    }

    /// Looks again at each offer, since this member may now be allowed to vote for it.
    pub fn reconsider_offers(&mut self) {
        self.voting.look_again();
    }

    pub fn on_heartbeat(&mut self) {
        self.parking.look_again_at_lowest();
    }
}
