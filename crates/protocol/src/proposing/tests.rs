use rorqual_types::boundary::Request;

use super::*;
use crate::broadcast::Broadcast;
use crate::sealing::Sealing;
use crate::tests::{certified_keys, context, effects, header, insert, members, messages, signed, wait_deltas};
use crate::{Action, Message};

/// The proposer, with the parts that it is given.
struct Author {
    cx: Context,
    ordering: Ordering,
    keys: Keys,
    broadcast: Broadcast,
    submissions: Submissions,
    proposer: Proposer,
}

impl Author {
    fn new() -> Self {
        let mut cx = context(rorqual_types::Broadcast::Rorqual);
        Self {
            ordering: Ordering::new(&cx),
            keys: certified_keys(&mut cx),
            broadcast: Broadcast::new(4),
            submissions: Submissions::new(&cx),
            proposer: Proposer::new(&cx),
            cx,
        }
    }

    fn with_inputs(&mut self, step: impl FnOnce(&mut Proposer, &mut Context, &mut Inputs)) {
        let Self { cx, ordering, keys, broadcast, submissions, proposer } = self;
        step(proposer, cx, &mut Inputs { ordering, keys, broadcast, sealing: &mut Sealing::new(4), submissions });
    }

    /// Polls, and returns the proposal if one is stored. The enclave must be asked only after that.
    fn propose(&mut self) -> Option<Arc<Proposal>> {
        effects(&mut self.cx);
        self.with_inputs(Proposer::poll);
        let done = effects(&mut self.cx);
        let [Record::Proposed(proposal)] = &done.records[..] else { return None };
        assert!(done.at_once.is_empty() && matches!(done.once_stored[..], [Action::Enclave(Request::Disperse { .. })]));
        Some(Arc::clone(proposal))
    }

    fn sign(&mut self, proposal: &Proposal) {
        let headers = proposal.parts().map(|(vertex, payload)| header(vertex, &payload)).collect();
        self.with_inputs(|proposer, cx, inputs| proposer.on_signed(cx, inputs, headers));
    }
}

#[test]
fn a_signed_vertex_is_sent_only_once_it_is_stored() {
    let mut author = Author::new();
    let proposal = author.propose().unwrap();
    assert!(author.propose().is_none());
    author.sign(&proposal);
    let done = effects(&mut author.cx);
    assert!(done.at_once.is_empty() && matches!(done.records[..], [Record::Vertex(_)]));
    assert!(matches!(messages(&done.once_stored)[..], [(to, Message::Vertex(_))] if to == members(&[1, 2, 3])));
}

#[test]
fn a_signature_that_comes_after_the_term_has_ended_is_thrown_away() {
    let mut author = Author::new();
    let proposal = author.propose().unwrap();
    author.proposer.on_term_entered(&author.cx, &mut author.submissions);
    author.sign(&proposal);
    let done = effects(&mut author.cx);
    assert!(done.records.is_empty() && done.once_stored.is_empty());
}

#[test]
fn the_next_round_waits_for_a_quorum_of_parents() {
    let mut author = Author::new();
    let first = author.propose().unwrap();
    author.sign(&first);
    wait_deltas(&mut author.cx, 2);
    insert(&author.cx, &mut author.ordering, [&signed(1, &[], "a")]);
    assert!(author.propose().is_none());
    insert(&author.cx, &mut author.ordering, [&signed(2, &[], "b")]);
    assert_eq!(author.propose().unwrap().vertices[0].parents, members(&[0, 1, 2]));
}

#[test]
fn a_member_that_is_behind_signs_in_each_round_that_it_passes() {
    let mut author = Author::new();
    let mut below = Vec::new();
    for _ in 0..3 {
        below = (1..4).map(|peer| signed(peer, &below, "a")).collect();
        insert(&author.cx, &mut author.ordering, &below);
    }
    let rounds: Vec<_> = author.propose().unwrap().vertices.iter().map(|it| it.slot.position.round).collect();
    assert_eq!(rounds, [1, 2, 3]);
}
