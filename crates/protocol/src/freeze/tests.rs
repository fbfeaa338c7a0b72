use std::sync::LazyLock;

use rorqual_types::commit::Certificate;
use rorqual_types::{Broadcast, Digest, Payload, SignedVertex};

use super::*;
use crate::ordering::{Hashed, Ordering};
use crate::record::Content;
use crate::tests::{
    certified_keys, claim, context, distinct, effects, full_rounds, insert, members, messages, signed, wait_deltas,
};
use crate::witness::Witness;
use crate::{Action, Record};

const CULPRIT: MemberId = MemberId(3);

fn frozen(cx: &mut Context) -> Freeze {
    let headers = ["one", "other"].map(|it| *signed(CULPRIT.0, &[], it).endorsement.header().unwrap());
    let key = Certificate { statement: claim(CULPRIT, 0), signatures: Vec::new() };
    let mut freeze = Freeze::new(4);
    freeze.on_proof(cx, Arc::new(Equivocation { key, headers }), 0);
    freeze
}

fn ending(cx: &Context) -> Option<Ending> {
    let closing = rorqual_types::era::Closing { parameters: cx.chain().next_parameters(), window_commit: 0, key: None };
    Some(Ending { output: Position::default(), last: rorqual_types::era::no_commit(Digest::default()), closing })
}

fn has_ended(freeze: &mut Freeze, cx: &mut Context) -> bool {
    freeze.poll(cx, Position::default(), false, ending);
    freeze.view().step == FreezeStep::End
}

#[test]
fn the_wait_for_longer_logs_runs_only_once_a_quorum_is_frozen() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut freeze = frozen(cx);
    freeze.on_frozen(MemberId(1), Position::default(), MemberSet::EMPTY);
    assert!(!has_ended(&mut freeze, cx));
    wait_deltas(cx, 100);
    freeze.on_frozen(MemberId(2), Position::new(0, 5), MemberSet::EMPTY);
    assert!(!has_ended(&mut freeze, cx));
    wait_deltas(cx, LEVELING_DELTAS);
    assert!(has_ended(&mut freeze, cx));
}

#[test]
fn nobody_waits_for_the_culprit_and_a_member_that_has_lost_data_signs_nothing() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut freeze = frozen(cx);
    members(&[1, 2]).iter().for_each(|peer| freeze.on_frozen(peer, Position::default(), MemberSet::EMPTY));
    freeze.poll(cx, Position::default(), true, ending);
    assert_eq!(freeze.view().step, FreezeStep::Level);
    assert!(has_ended(&mut freeze, cx));
    let is_end = |(_, message): &(MemberSet, Message)| matches!(message, Message::End(..));
    let effects = effects(cx);
    assert!(messages(&effects.once_stored).iter().any(is_end) && !messages(&effects.at_once).iter().any(is_end));
}

#[test]
fn a_witness_gives_the_commits_that_its_vertices_give_the_usual_way() {
    let cx = context(Broadcast::Rorqual);
    let rounds = full_rounds(6, distinct);
    let mut ordering = Ordering::new(&cx);
    insert(&cx, &mut ordering, rounds[..3].iter().flatten());
    insert(&cx, &mut ordering, [&signed(CULPRIT.0, &rounds[2], "rival")]);
    while ordering.next_round(&cx).is_some() {}
    ordering.drop_undelivered();

    let witness: Vec<_> = rounds.iter().flatten().map(Hashed::new).collect();
    let (_, output) = ordering.order_witness(&cx, &witness);
    assert_eq!(ordering.ledger().tip(), crate::tests::ordered(&cx, 6).0.ledger().tip());
    let last = &output.last().unwrap().commits[0];
    assert!(matches!(&last.content, Content::Fetched(payload) if payload.ids() == last.ids));
}

#[test]
fn a_witness_that_a_crash_has_cut_short_counts_for_nothing() {
    let cx = &mut context(Broadcast::Rorqual);
    let vertices: Vec<_> = full_rounds(2, distinct).concat();
    Witnesses::default()
        .keep(cx, Witness { base: Position::default(), output: Position::new(0, 2), vertices: vertices.clone() });
    let records = effects(cx).records;
    let mut freeze = Freeze::new(4);
    for record in records[..3].iter().chain(&records).chain(&records[..5]) {
        let Record::Fact(fact) = record else { unreachable!() };
        freeze.restore(cx, fact.clone());
    }
    let restored = freeze.witnesses.take_for_replay().unwrap();
    assert_eq!(restored.iter().map(|it| &it.vertices).collect::<Vec<_>>(), [&vertices]);
}

#[test]
fn a_witness_cannot_fill_memory_with_what_is_delivered() {
    let cx = &mut context(Broadcast::Rorqual);
    let keys = certified_keys(cx);
    let (mut ordering, _) = crate::tests::ordered(cx, 20);
    ordering.drop_undelivered();
    let mut leveling = Leveling::new(4);
    leveling.on_claim(CULPRIT, Position::new(0, 1000));
    leveling.ask(cx, &ordering);
    for vertex in full_rounds(20, distinct).iter().flatten() {
        leveling.on_vertex(cx, ordering.dag(), &keys, CULPRIT, 1, Hashed::new(vertex));
    }
    leveling.on_page_end(cx, CULPRIT, 1, ordering.dag().floor().of(MemberId(0)), None);
    let kept = leveling.take_fetched(cx, ordering.dag(), &keys).unwrap().vertices;
    assert_eq!(kept.iter().map(|it| it.vertex.slot().position.round).collect::<Vec<_>>(), [20; 4]);
}

/// Returns a vertex of 1 MiB. All of them share their memory.
fn large(round: u64, author: u16) -> Hashed {
    static PAYLOAD: LazyLock<Payload> = LazyLock::new(|| Payload::from_transactions([vec![7; 1 << 20]]).unwrap());
    let mut vertex = SignedVertex { payload: PAYLOAD.clone(), ..(*signed(author, &[], "large")).clone() };
    vertex.vertex.slot.position.round = round;
    Hashed { vertex: Arc::new(vertex), ids: Arc::default() }
}

#[test]
fn a_peers_allowance_grows_only_by_what_could_be_in_a_dag() {
    let cx = &mut context(Broadcast::Rorqual);
    let keys = certified_keys(cx);
    let ordering = Ordering::new(cx);
    let mut leveling = Leveling::new(4);
    leveling.on_claim(CULPRIT, Position::new(0, 1000));
    let taken = [(1, 3), (2, 3), (3, 2), (4, 2), (5, 2)].map(|(fetch, first_author)| {
        wait_deltas(cx, 10);
        leveling.ask(cx, &ordering);
        assert!(matches!(effects(cx).at_once[..], [Action::Send { message: Message::WitnessRequest(_), .. }]));
        let slots = (1..1000).flat_map(|round| (first_author..4).map(move |author| (round, author)));
        slots.for_each(|(round, author)| {
            leveling.on_vertex(cx, ordering.dag(), &keys, CULPRIT, fetch, large(round, author))
        });
        let fetched = leveling.take_fetched(cx, ordering.dag(), &keys).unwrap();
        leveling.on_tried(cx, &fetched, Position::default());
        fetched.vertices.len()
    });
    assert_eq!(taken, [128, 128, 128, 257, 515]);
}

#[test]
fn the_rest_of_an_earlier_answer_neither_joins_a_fetch_nor_ends_it() {
    let cx = &mut context(Broadcast::Rorqual);
    let keys = certified_keys(cx);
    let ordering = Ordering::new(cx);
    let first_slot = ordering.dag().floor().of(MemberId(0));
    let rounds = full_rounds(3, distinct);
    let mut leveling = Leveling::new(4);
    leveling.on_claim(CULPRIT, Position::new(0, 2));
    let mut answer = |fetch, vertices: &[Arc<SignedVertex>]| {
        leveling.ask(cx, &ordering);
        vertices.iter().for_each(|it| leveling.on_vertex(cx, ordering.dag(), &keys, CULPRIT, fetch, Hashed::new(it)));
        leveling.on_page_end(cx, CULPRIT, fetch, first_slot, None);
        leveling.take_fetched(cx, ordering.dag(), &keys).map(|fetched| fetched.vertices.len())
    };
    assert_eq!(answer(1, &[]), Some(0));
    assert_eq!(answer(1, &rounds[2]), None);
    assert_eq!(answer(2, &rounds[..2].concat()), Some(8));
}

#[test]
fn a_peer_that_pads_each_useful_witness_must_rest() {
    let cx = &mut context(Broadcast::Rorqual);
    let keys = certified_keys(cx);
    let ordering = Ordering::new(cx);
    let mut leveling = Leveling::new(4);
    leveling.on_claim(CULPRIT, Position::new(0, 1000));
    let is_taken = [1, 2, 3, 4].map(|fetch| {
        leveling.ask(cx, &ordering);
        (1..=50).for_each(|round| leveling.on_vertex(cx, ordering.dag(), &keys, CULPRIT, fetch, large(round, 3)));
        leveling.on_page_end(cx, CULPRIT, fetch, ordering.dag().floor().of(MemberId(0)), None);
        let fetched = leveling.take_fetched(cx, ordering.dag(), &keys);
        fetched.map(|fetched| leveling.on_tried(cx, &fetched, Position::new(0, 2))).is_some()
    });
    assert_eq!(is_taken, [true, true, true, false]);
}
