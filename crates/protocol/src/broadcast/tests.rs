use rorqual_types::{Endorsement, Offer};

use super::*;
use crate::message::Backing;
use crate::tests::{
    SIGNATURE, certified_keys, context, distinct, effects, full_rounds, members, messages, signed, wait_deltas,
};

/// The broadcast, with the parts that it is given.
struct Receiver {
    cx: Context,
    ordering: Ordering,
    keys: Keys,
    broadcast: Broadcast,
}

impl Receiver {
    fn new(mode: rorqual_types::Broadcast) -> Self {
        let mut cx = context(mode);
        Self { ordering: Ordering::new(&cx), keys: certified_keys(&mut cx), broadcast: Broadcast::new(4), cx }
    }

    fn with_inputs(&mut self, step: impl FnOnce(&mut Broadcast, &mut Context, &mut Inputs)) {
        let Self { cx, ordering, keys, broadcast } = self;
        step(broadcast, cx, &mut Inputs { ordering, keys, statuses: &Statuses::new(4), own_offer: None, round_us: 0 });
    }

    fn receive(&mut self, vertex: &Arc<SignedVertex>) {
        let arrival = Arrival { from: vertex.slot().author, is_direct: true, vertex: vertex.clone(), ids: [].into() };
        self.with_inputs(|broadcast, cx, inputs| broadcast.on_vertex(cx, inputs, arrival));
        self.poll();
    }

    fn poll(&mut self) {
        self.with_inputs(Broadcast::endorse_offers);
        self.with_inputs(Broadcast::retry_parked);
        self.broadcast.poll(&mut self.cx, &self.ordering, &self.keys, false);
        self.broadcast.send_votes(&mut self.cx);
    }

    fn has(&self, vertex: &SignedVertex) -> bool {
        self.ordering.dag().contains(vertex.slot())
    }
}

fn offered(transaction: &str) -> (Offer, Arc<SignedVertex>) {
    let vertex = Arc::unwrap_or_clone(signed(1, &[], transaction));
    let ballot = Ballot { slot: vertex.slot(), digest: vertex.endorsement.digest(), commitment: None };
    let offer = Offer { ballot, signature: SIGNATURE };
    (offer, Arc::new(SignedVertex { endorsement: Endorsement::Host(offer), ..vertex }))
}

#[test]
fn a_vertex_from_an_enclave_enters_at_once_and_is_acknowledged() {
    let mut member = Receiver::new(rorqual_types::Broadcast::Rorqual);
    let vertex = signed(1, &[], "a");
    member.receive(&vertex);
    assert!(member.has(&vertex));

    member.broadcast.send_overdue_held(&mut member.cx, &member.keys, 0);
    let sent = messages(&effects(&mut member.cx).at_once);
    assert!(matches!(sent[..], [(to, Message::Ack { .. }), (_, Message::Haves(_))] if to == members(&[1])));
}

#[test]
fn a_vertex_is_parked_until_its_missing_parent_is_pulled() {
    let mut member = Receiver::new(rorqual_types::Broadcast::Rorqual);
    let parents = full_rounds(1, distinct).remove(0).split_off(1);
    let child = signed(1, &parents, "child");
    [&parents[0], &parents[1], &child].into_iter().for_each(|vertex| member.receive(vertex));
    assert!(!member.has(&child));

    wait_deltas(&mut member.cx, 1);
    member.poll();
    let request = (members(&[1]), Message::Request(vec![parents[2].slot()]));
    assert!(messages(&effects(&mut member.cx).at_once).contains(&request));
    member.receive(&parents[2]);
    assert!(member.has(&child));
}

#[test]
fn two_vertices_from_one_enclave_give_a_proof() {
    let mut member = Receiver::new(rorqual_types::Broadcast::Rorqual);
    member.receive(&signed(1, &[], "a"));
    member.receive(&signed(1, &[], "a"));
    assert!(member.cx.take_proofs().is_empty());
    member.receive(&signed(1, &[], "b"));
    let culprits: Vec<_> = member.cx.take_proofs().iter().map(|proof| proof.slot().author).collect();
    assert_eq!(culprits, [MemberId(1)]);
}

#[test]
fn an_offered_vertex_enters_with_its_third_vote() {
    let mut member = Receiver::new(rorqual_types::Broadcast::Pull);
    let (offer, vertex) = offered("a");
    member.receive(&vertex);
    let done = effects(&mut member.cx);
    assert_eq!(done.records, [Record::Fact(Fact::Voted(offer))]);
    assert!(matches!(messages(&done.once_stored)[..], [(_, Message::Votes(_))]));
    assert!(!member.has(&vertex));

    let vote = Vote { ballot: offer.ballot, backing: Backing::Signed(SIGNATURE) };
    member.broadcast.on_votes(&member.ordering, 0, MemberId(2), vec![vote]);
    member.poll();
    assert!(member.has(&vertex));
}

#[test]
fn a_second_offer_gets_no_vote_and_is_recorded() {
    let mut member = Receiver::new(rorqual_types::Broadcast::Pull);
    let (first, vertex) = offered("a");
    member.receive(&vertex);
    effects(&mut member.cx);
    member.receive(&offered("b").1);
    let done = effects(&mut member.cx);
    assert_eq!(messages(&done.at_once), [(members(&[1]), Message::EarlierOffer(first))]);
    assert!(done.once_stored.is_empty() && !member.cx.is_halted());
    assert_eq!(member.broadcast.equivocation_of(MemberId(1)), Some(vertex.slot().position));
}

#[test]
fn it_takes_two_accusers_to_mark_a_member_late() {
    let Receiver { cx, ordering, mut broadcast, .. } = Receiver::new(rorqual_types::Broadcast::Rorqual);
    let late_after = |accuser| {
        broadcast.on_delay(&cx, &ordering, 0, MemberId(accuser), Position::new(0, 1), members(&[3]));
        broadcast.late_marks().late()
    };
    assert_eq!([1, 1, 2].map(late_after), [members(&[]), members(&[]), members(&[3])]);
}
