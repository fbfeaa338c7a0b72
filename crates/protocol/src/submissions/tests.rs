use rorqual_types::Broadcast;

use super::*;
use crate::Message;
use crate::tests::{context, effects, members, messages, wait_deltas};

fn batch(transactions: &[&str]) -> Batch {
    Batch::new(Payload::from_transactions(transactions).unwrap())
}

fn with_one_transaction() -> (Context, Ordering, Submissions) {
    let mut cx = context(Broadcast::Rorqual);
    let ordering = Ordering::new(&cx);
    let mut submissions = Submissions::new(&cx);
    submissions.submit(&mut cx, ordering.ledger(), batch(&["a"]));
    (cx, ordering, submissions)
}

#[test]
fn a_ticket_is_answered_once_what_is_new_is_stored() {
    let (mut cx, ordering, mut submissions) = with_one_transaction();
    effects(&mut cx);
    let ticket = submissions.submit(&mut cx, ordering.ledger(), batch(&["a", "b"]));
    let done = effects(&mut cx);
    assert_eq!(done.records, [Record::Accepted { batch: 1, payload: batch(&["b"]).payload }]);
    assert!(done.at_once.is_empty() && matches!(done.once_stored[..], [Action::Accepted(it)] if it == ticket));
}

#[test]
fn a_promise_outlives_an_abandoned_proposal_and_ends_in_the_log() {
    let (cx, ordering, mut submissions) = with_one_transaction();
    let load = submissions.take_load(&cx, ordering.ledger(), true);
    assert!(load.count() == 1 && !submissions.has_load(&cx));
    submissions.on_abandoned(load);
    assert!(submissions.has_load(&cx));

    submissions.settle(batch(&["a"]).ids());
    assert_eq!(submissions.mempool().bytes(), 0);
    assert!(submissions.take_load(&cx, ordering.ledger(), true).is_empty());
}

#[test]
fn a_member_that_cannot_propose_for_ten_deltas_hands_over_to_two_peers() {
    let (mut cx, ordering, mut submissions) = with_one_transaction();
    let sent_after = |deltas| {
        wait_deltas(&mut cx, deltas);
        submissions.prepare(&mut cx, &ordering, Outlook::Stalled { unendorsed: None }, false);
        messages(&effects(&mut cx).at_once)
    };
    let handover = (members(&[1, 2]), Message::Handover(batch(&["a"]).payload));
    assert_eq!([0, 9, 1].map(sent_after), [vec![], vec![], vec![handover]]);
}

#[test]
fn what_an_undelivered_vertex_carried_is_handed_over_and_proposed_again() {
    let (mut cx, ordering, mut submissions) = with_one_transaction();
    let load = submissions.take_load(&cx, ordering.ledger(), true);
    // The DAG does not hold this vertex, just as when the floor has passed it.
    submissions.on_endorsed(Position::new(0, 1), load);
    submissions.prepare(&mut cx, &ordering, Outlook::Proposing, false);
    assert!(matches!(messages(&effects(&mut cx).at_once)[..], [(_, Message::Handover(_))]));
    assert!(submissions.has_load(&cx));
}
