//! The paper's choice of parents: which vertices the next one links to, and how long it waits for them.

use rorqual_types::limits::MAX_WEAK_EDGES;
use rorqual_types::{Edge, MemberId, MemberSet, Position, Slot};

use super::anchor_wait::AnchorWait;
use super::inputs::Inputs;
use crate::Branch;
use crate::consensus::ALIVE_WITHIN_ROUNDS;
use crate::context::Context;

/// The output counts as stalled once it trails by more than this.
const STALLED_AFTER_ROUNDS: u64 = 8;
/// In a stall, the first anchor is given this many Δ for each message delay that a broadcast takes.
const FIRST_ANCHOR_DELTAS: u64 = 6;
/// For this many Δ after its own last vertex, a member takes only parents that have spread well.
const CHOOSY_DELTAS: u64 = 2;

/// Returns the strong parents from a round of which n−f vertices are held, or `None` while it pays to wait.
pub(super) fn choose(
    cx: &mut Context,
    inputs: &Inputs,
    anchor_wait: &mut AnchorWait,
    round: Position,
    endorsed_at_us: u64,
) -> Option<MemberSet> {
    if !has_waited_for_anchors(cx, inputs, anchor_wait, round) {
        return None;
    }
    let held = inputs.ordering.dag().held(round);
    debug_assert!(cx.committee().is_quorum(held));
    let always = inputs.ordering.rule().anchors(round).with(cx.me());
    let preferred = held.filter(|author| always.contains(author) || holds_nobody_up(cx, inputs, round.of(author)));
    if preferred == held || cx.is_due(endorsed_at_us + CHOOSY_DELTAS * cx.delta_us()) {
        return Some(held);
    }
    cx.committee().is_quorum(preferred).then_some(preferred)
}

/// Tells whether n−f members hold a vertex. For one that no enclave has signed, its n−f votes show as much.
fn has_spread(cx: &Context, inputs: &Inputs, slot: Slot) -> bool {
    inputs.ordering.dag().header(slot).is_none() || cx.committee().is_quorum(inputs.broadcast.dispersal().holders(slot))
}

/// Tells whether a vertex is in the paper's category I, which has spread, or II, whose author is timely and whose
/// edges have spread.
fn holds_nobody_up(cx: &Context, inputs: &Inputs, slot: Slot) -> bool {
    let dag = inputs.ordering.dag();
    let marks = inputs.broadcast.late_marks();
    let is_timely = !(marks.late() | marks.demoted()).contains(slot.author);
    // A delivered or collected target holds nobody up.
    let is_spread = |edge: Slot| dag.vertex(edge).is_none() || has_spread(cx, inputs, edge);
    is_spread(slot) || (is_timely && dag.vertex(slot).is_some_and(|held| held.vertex.edges().all(is_spread)))
}

/// Returns the members whose vertices of a round are missing and can still be expected.
fn expected_authors(cx: &Context, inputs: &Inputs, round: Position) -> MemberSet {
    let dag = inputs.ordering.dag();
    let marks = inputs.broadcast.late_marks();
    // If more than f are marked, the network was late and not they.
    let late = Some(marks.late()).filter(|late| !cx.committee().has_correct(*late)).unwrap_or_default();
    (cx.connected() - dag.held(round) - late).filter(|member| {
        inputs.keys.mode(cx, round.term, member).is_some() && !marks.sits_out(dag, inputs.keys, member, round.term)
    })
}

/// Returns those of the anchors that are likely to come soon.
fn prompt_anchors(cx: &Context, inputs: &Inputs, round: Position, anchors: MemberSet) -> MemberSet {
    // Members without an enclave take twice as long. If the rest are a quorum, they go at their own pace.
    let slow = Some(inputs.keys.members_without_enclave(cx, round.term))
        .filter(|slow| cx.committee().is_quorum(cx.committee().everyone() - *slow));
    let prompt = anchors - inputs.broadcast.late_marks().demoted() - slow.unwrap_or_default();
    prompt.filter(|anchor| !inputs.broadcast.dispersal().is_suspected(cx, anchor))
}

fn has_waited_for_anchors(cx: &mut Context, inputs: &Inputs, anchor_wait: &mut AnchorWait, round: Position) -> bool {
    let quorum_at_us = anchor_wait.observe(round, cx.now_us());
    let dag = inputs.ordering.dag();
    let rule = inputs.ordering.rule();
    let expected = expected_authors(cx, inputs, round);
    let anchors = rule.anchors(round) & expected;
    let awaits_votes = rule.awaits_votes(dag, round, expected);
    // Once a correct member has gone on without them, they can no longer be sure of n−f votes.
    if (anchors.is_empty() && !awaits_votes) || cx.committee().has_correct(dag.held(round.next())) {
        return true;
    }
    let awaited = if awaits_votes { expected } else { prompt_anchors(cx, inputs, round, anchors) };
    let is_stalled = inputs.ordering.output().plus(STALLED_AFTER_ROUNDS) < round && round.round > STALLED_AFTER_ROUNDS;
    let waits_long = is_stalled && rule.first_anchor(round).is_some_and(|first| anchors.contains(first));
    // Liveness rests on the long wait alone. The shorter one only makes the usual case fast.
    let until_us = if waits_long {
        quorum_at_us + FIRST_ANCHOR_DELTAS * cx.delta_us() * inputs.keys.broadcast_delays(cx, round.term)
    } else {
        anchor_wait.allowed_until_us(awaited)
    };
    if cx.is_due(until_us) {
        return true;
    }
    if waits_long {
        cx.took(Branch::WaitedLongForFirstAnchor);
    }
    anchor_wait.wait_for(awaited);
    false
}

/// A prompt weak edge would end the ban of an author that is still leaving members without its vertices.
fn would_end_deserved_ban(cx: &Context, inputs: &Inputs, slot: Slot, round: Position) -> bool {
    slot.position.plus(ALIVE_WITHIN_ROUNDS) > round
        && !inputs.ordering.rule().members().contains(slot.author)
        && inputs.broadcast.dispersal().is_withholding(cx, slot.author)
}

/// Adds a weak edge to each vertex that has spread and that the history of the parents and `weak_edges` leaves out.
pub(super) fn choose_weak_edges(
    cx: &Context,
    inputs: &mut Inputs,
    round: Position,
    parents: MemberSet,
    mut weak_edges: Vec<Edge>,
) -> Vec<Edge> {
    inputs
        .ordering
        .note_linked(parents.iter().map(|author| round.of(author)).chain(weak_edges.iter().map(|edge| edge.slot)));
    let mut before = round.of(MemberId(0));
    while weak_edges.len() < MAX_WEAK_EDGES
        && let Some(slot) = inputs.ordering.dag().unlinked_before(before)
    {
        before = slot;
        let is_ready = has_spread(cx, inputs, slot) && !would_end_deserved_ban(cx, inputs, slot, round);
        if let Some(digest) = inputs.ordering.dag().digest(slot).filter(|_| is_ready) {
            weak_edges.push(Edge { slot, digest });
            inputs.ordering.note_linked([slot].into_iter());
        }
    }
    weak_edges
}
