use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Committee, Digest, Edge, Genesis, MemberId, Seat, Slot, Vertex};

use rorqual_types::MemberSet;

use super::*;
use crate::Rule;

pub fn chain(members: u8, collection_depth_rounds: u32) -> Chain {
    let seat = |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
    let genesis = Genesis::new([0; 32], Committee::new((0..members).map(seat).collect()).unwrap());
    Chain::new(Genesis { collection_depth_rounds, ..genesis }, &Curve25519).unwrap()
}

pub fn vertex(slot: Slot, parents: MemberSet, weak_edges: impl IntoIterator<Item = Slot>) -> Vertex {
    let weak_edges = weak_edges.into_iter().map(|slot| Edge { slot, digest: Digest::default() }).collect();
    Vertex {
        slot,
        timestamp_ms: slot.position.round,
        parents,
        parents_digest: Digest::default(),
        weak_edges,
        attachment: Vec::new(),
    }
}

/// A line for each round from the first. Each word is an author's parents, `*` for all, or `-` for no vertex.
pub fn drawn(rounds: &[&str]) -> Vec<Vertex> {
    let mut vertices = Vec::<Vertex>::new();
    let mut below = MemberSet::EMPTY;
    for (round, line) in (1..).zip(rounds) {
        let mut present = MemberSet::EMPTY;
        for (author, word) in (0..).map(MemberId).zip(line.split_whitespace()).filter(|(_, word)| *word != "-") {
            let named = word.chars().filter_map(|digit| digit.to_digit(10)).map(|digit| MemberId(digit as u16));
            vertices.push(vertex(
                Position::new(0, round).of(author),
                if word == "*" { below } else { named.collect() },
                [],
            ));
            present.insert(author);
        }
        below = present;
    }
    vertices
}

#[derive(Debug, PartialEq)]
pub struct Step {
    delivered: Vec<Slot>,
    pub after: Progress,
}

/// Inserts in this order, and orders after a vertex when `looks` says so, and at the end.
pub fn outputs(chain: &Chain, vertices: &[&Vertex], looks: impl FnMut() -> bool) -> Vec<Step> {
    outputs_without(None, chain, vertices, looks)
}

pub fn outputs_without(
    rule: Option<Rule>,
    chain: &Chain,
    vertices: &[&Vertex],
    mut looks: impl FnMut() -> bool,
) -> Vec<Step> {
    let mut dag = Dag::new(chain.committee().size());
    let mut orderer = Orderer::new(chain, OrderState::new(chain).progress, Switch { without_rule: rule });
    let mut steps = Vec::new();
    for (nth, &vertex) in (1..).zip(vertices) {
        dag.insert(
            Digest::default(),
            None,
            DagVertex {
                vertex: vertex.clone(),
                ids: [].into(),
                payload_bytes: 0,
                may_hold_envelope: false,
                has_dealing: false,
                is_by_enclave: false,
                change: None,
            },
        );
        if looks() || nth == vertices.len() {
            while let Some(output) = orderer.next(chain, &mut dag) {
                let delivered = output.vertices.iter().map(|held| held.vertex.slot).collect();
                steps.push(Step { delivered, after: orderer.progress.clone() });
            }
        }
    }
    steps
}

fn committed(rounds: &[&str]) -> Vec<String> {
    let steps = outputs(&chain(4, 64), &drawn(rounds).iter().collect::<Vec<_>>(), || true);
    steps.iter().map(|step| format!("{} {:?}", step.after.output.round, step.after.committed)).collect()
}

#[test]
fn a_quorum_of_votes_commits_and_round_one_has_no_anchor() {
    assert_eq!(committed(&["* * * *", "* * * *", "* * - -"]), [""; 0]);
    assert_eq!(committed(&["* * * *", "* * * *", "* * * -"]), ["2 {0, 1, 2, 3}"]);
}

#[test]
fn an_anchor_short_of_votes_follows_the_history_of_one_two_rounds_up() {
    let ending = |third| committed(&["* * * *", "* * * *", third, "* * * *", "* * * *"]).remove(0);
    assert_eq!(ending("012 012 012 013"), "2 {0, 1, 2, 3}");
    assert_eq!(ending("012 012 012 012"), "2 {0, 1, 2}");
    assert_eq!(committed(&["* * * *", "* * * *", "012 012 012 013", "* * * *"]), [""; 0]);
}

#[test]
fn a_skipped_member_is_banned_so_that_later_rounds_commit_directly() {
    let rounds = ["* * * *", "* * * -", "* * * -", "* * * -", "* * * -"];
    assert_eq!(committed(&rounds), ["2 {0, 1, 2}", "3 {0, 1, 2}", "4 {0, 1, 2}"]);
}

#[test]
fn no_member_is_always_first() {
    let steps = outputs(&chain(4, 64), &drawn(&["* * * *"; 7]).iter().collect::<Vec<_>>(), || true);
    let firsts: MemberSet = steps[1..].iter().map(|step| step.delivered[0].author).collect();
    assert_eq!(firsts.len(), 4);
}

/// Correct members keep the term rules. Member 0 signs wherever it can.
pub fn random_dag(random: &mut Xoshiro256PlusPlus, committee: &Committee) -> Vec<Vertex> {
    let mut vertices: Vec<Vertex> = Vec::new();
    let mut latest: Vec<Option<Slot>> = vec![None; committee.size()];
    let mut terms = vec![0; committee.size()];
    let leaving = *[0.002, 0.02].choose(random).unwrap();
    for _ in 0..60 * committee.size() {
        let author = committee.members().choose(random).unwrap();
        terms[author.index()] = (terms[author.index()] + u32::from(random.random_bool(leaving))).min(2);
        let is_faulty = author == MemberId(0);
        let term = terms[author.index()];
        let own = latest[author.index()].filter(|_| !is_faulty);
        let term = if is_faulty { random.random_range(0..3) } else { term };
        let held = |position| {
            vertices.iter().filter(|it| it.slot.position == position).map(|it| it.slot.author).collect::<MemberSet>()
        };
        let first = own.filter(|own| own.position.term == term).map_or(1, |own| own.position.round + 1);
        let Some(position) = (first..60).map(|round| Position::new(term, round)).find(|at| !held(*at).contains(author))
        else {
            continue;
        };
        let mut parents = held(position.previous());
        if position.round > 1 && !committee.is_quorum(parents) {
            continue;
        }
        while let Some(left_out) = parents.without(author).iter().choose(random).filter(|_| random.random_bool(0.3))
            && committee.is_quorum(parents.without(left_out))
        {
            parents.remove(left_out);
        }
        let older = vertices.iter().map(|it| it.slot).filter(|slot| slot.position < position.previous());
        let weak = older.choose(random).filter(|_| random.random_bool(0.1));
        vertices.push(vertex(
            position.of(author),
            parents,
            weak.into_iter().chain(own.filter(|_| position.round == 1)),
        ));
        latest[author.index()] = Some(position.of(author));
    }
    vertices
}

/// In an order in which each comes after its ancestors.
pub fn shuffled<'a>(random: &mut Xoshiro256PlusPlus, vertices: &'a [Vertex]) -> Vec<&'a Vertex> {
    let mut waiting = vertices.iter().collect::<Vec<_>>();
    let mut arrived = Vec::new();
    while !waiting.is_empty() {
        let mut pick = random.random_range(0..waiting.len().min(30));
        while let Some(ancestor) =
            waiting[..pick].iter().position(|it| waiting[pick].edges().any(|edge| edge == it.slot))
        {
            pick = ancestor;
        }
        arrived.push(waiting.remove(pick));
    }
    arrived
}

/// Among these are bans in the middle of an indirect commit, and rounds output together at one member and singly at
/// another.
#[test]
fn one_dag_gives_one_output_in_any_order_of_arrival() {
    let mut bans = 0;
    let mut crossings = 0;
    for seed in 0..200 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let chain = chain(*[4, 4, 5, 7].choose(random).unwrap(), *[2, 64].choose(random).unwrap());
        let vertices = random_dag(random, chain.committee());
        let whole = outputs(&chain, &vertices.iter().collect::<Vec<_>>(), || false);
        bans += usize::from(whole.iter().any(|step| !step.after.reputation.banned().is_empty()));
        crossings +=
            usize::from(whole.first().map(|it| it.after.output.term) != whole.last().map(|it| it.after.output.term));

        for odds in [1.0, 1.0, 0.2, 0.02] {
            let arrived = shuffled(random, &vertices);
            assert_eq!(outputs(&chain, &arrived, || random.random_bool(odds)), whole, "seed {seed}");
        }
    }
    assert!(bans > 50 && crossings > 10, "{bans} and {crossings}");
}
