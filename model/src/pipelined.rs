//! The pipelined rule, run on two DAGs side by side while a member equivocates.
//!
//! The rule judges rounds from the highest down, and the model draws the DAGs in that order too. A state keeps only
//! what the rounds above mean for the current one. So finitely many states cover any number of rounds and terms.

use std::hash::{Hash, Hasher};

use stateright::{Model, Property};

use crate::check::Checkable;
use crate::set::Set;

const N: usize = 4;
const F: usize = 1;
const EVERYONE: Set = Set::below(N);
/// The anchors of a round are everyone, or everyone but a member that is banned.
const BANS: [Set; 5] = [Set::EMPTY, Set::only(0), Set::only(1), Set::only(2), Set::only(3)];

const SAME_OUTPUT: &str = "a round that both DAGs output has the same vertices in both";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weakening {
    /// An edge has no digest, so it fits either of two rival vertices.
    EdgesNameSlots,
    /// f+1 votes commit.
    FewVotes,
    /// A faulty member's vertex needs only f+1 parents.
    FewParents,
    /// An anchor one round higher decides one that is short of votes.
    NextRoundDecides,
    /// f+1 members equivocate.
    TwoEquivocate,
    /// A vertex of round 1 does not link to its author's latest vertex.
    NoLinkBetweenTerms,
    /// Round 1 has anchors.
    AnchorInRoundOne,
}

/// Each weakening, whether it takes a change of term to show, and the property that it breaks.
pub const WEAKENINGS: [(Weakening, bool, &str); 7] = [
    (Weakening::EdgesNameSlots, false, SAME_OUTPUT),
    (Weakening::FewVotes, false, SAME_OUTPUT),
    (Weakening::FewParents, false, SAME_OUTPUT),
    (Weakening::NextRoundDecides, false, SAME_OUTPUT),
    (Weakening::TwoEquivocate, false, SAME_OUTPUT),
    (Weakening::NoLinkBetweenTerms, true, SAME_OUTPUT),
    (Weakening::AnchorInRoundOne, true, SAME_OUTPUT),
];

#[derive(Debug)]
pub struct Pipelined {
    pub terms: bool,
    pub weak_edges: bool,
    pub weakening: Option<Weakening>,
}

/// What a DAG, or the history of one anchor, has in the current round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Part {
    vertices: Set,
    /// The correct authors whose vertex of a later round 1 is in it, and whose link leads further down.
    links: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Dag {
    held: Part,
    /// The vertices that have enough votes.
    voted: Set,
    /// The history of the first anchor that is not skipped, from one round higher on and from two rounds higher on.
    /// It is `None` if that anchor is open. Judging a round shifts these, ready for the round below.
    later: [Option<Part>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct State {
    dags: [Dag; 2],
    faulty: Set,
    /// The authors whose slot the DAGs fill with different vertices. Any other slot that both fill has one vertex.
    rivals: Set,
    is_judged: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Draws the round below, and the edges to it: `parents[dag][author]`.
    Descend { held: [Set; 2], rivals: Set, parents: [[Set; N]; 2] },
    /// A weak edge, or a faulty member's link, brings a vertex into the history of a later anchor.
    WeakEdge { later: usize, author: usize },
    /// Judges the round under a schedule. All that matters of its sequence is each DAG's first anchor not skipped.
    Judge { banned: Set, first: [Option<usize>; 2] },
    /// Makes this round 1, so that the round below is the last of an earlier term.
    RoundOne,
}

/// An anchor that is neither committed nor open is skipped.
#[derive(Clone, Copy)]
struct Verdicts {
    committed: Set,
    open: Set,
}

impl Pipelined {
    fn has(&self, weakening: Weakening) -> bool {
        self.weakening == Some(weakening)
    }

    /// Returns n−f, or f+1 under this weakening.
    fn quorum(&self, unless: Weakening) -> usize {
        if self.has(unless) { F + 1 } else { N - F }
    }

    /// This is the rule, as `decide` has it for one round.
    fn verdicts(&self, dag: &Dag, banned: Set) -> Verdicts {
        let anchors = EVERYONE - banned;
        let committed = anchors & dag.voted;
        match dag.later[if self.has(Weakening::NextRoundDecides) { 0 } else { 1 }] {
            Some(history) => Verdicts { committed: committed | (anchors & history.vertices), open: Set::EMPTY },
            None => Verdicts { committed, open: anchors - committed },
        }
    }

    /// Returns the anchors that both DAGs have decided, one committing a vertex that the other does not.
    fn conflicts(&self, state: &State) -> Set {
        let [a, b] = state.dags.map(|dag| self.verdicts(&dag, Set::EMPTY));
        let alike = (a.committed & b.committed) - state.rivals;
        if state.is_judged { Set::EMPTY } else { (a.committed | b.committed) - alike - a.open - b.open }
    }

    /// Returns whether the DAGs, taken in either order, meet a condition before the round is judged.
    fn either(&self, state: &State, condition: impl Fn(&Dag, Verdicts, &Dag) -> bool) -> bool {
        let [a, b] = &state.dags;
        let meets = |one, other| condition(one, self.verdicts(one, Set::EMPTY), other);
        !state.is_judged && (meets(a, b) || meets(b, a))
    }

    fn descents(&self, state: &State, actions: &mut Vec<Action>) {
        let [a, b] = state.dags.map(|dag| dag.held);
        let below = |part: Part| EVERYONE.subsets().filter(move |held| part.vertices.is_empty() || held.len() >= N - F);
        for held in below(a).flat_map(|in_a| below(b).map(move |in_b| [in_a, in_b])) {
            // A link leads to its author's latest vertex, and a DAG holds the targets of its edges.
            if !held[0].includes(a.links & held[1]) || !held[1].includes(b.links & held[0]) {
                continue;
            }
            for rivals in (held[0] & held[1] & state.faulty).subsets() {
                // Edges bind by digest, so a vertex that is in both DAGs has only parents that are in both.
                let shared =
                    (held[0] & held[1]) - if self.has(Weakening::EdgesNameSlots) { Set::EMPTY } else { rivals };
                let in_both = (a.vertices & b.vertices) - state.rivals;
                let mut drawings = vec![[[Set::EMPTY; N]; 2]];
                for (authors, dags, targets) in [
                    (in_both, 0..2, shared),
                    (a.vertices - in_both, 0..1, held[0]),
                    (b.vertices - in_both, 1..2, held[1]),
                ] {
                    for author in authors.iter() {
                        let needed =
                            if state.faulty.contains(author) { self.quorum(Weakening::FewParents) } else { N - F };
                        let mut extended = Vec::new();
                        for parents in targets.subsets().filter(|parents| parents.len() >= needed) {
                            extended.extend(drawings.iter().copied().map(|mut drawing| {
                                dags.clone().for_each(|dag| drawing[dag][author] = parents);
                                drawing
                            }));
                        }
                        drawings = extended;
                    }
                }
                actions.extend(drawings.into_iter().map(|parents| Action::Descend { held, rivals, parents }));
            }
        }
    }

    fn weak_edges(&self, state: &State, actions: &mut Vec<Action>) {
        let [a, b] = state.dags;
        for later in 0..2 {
            let targets = match (a.later[later], b.later[later]) {
                // The verdicts above agree, which is checked, so this is one anchor with one history.
                (Some(_), Some(_)) => (a.held.vertices & b.held.vertices) - state.rivals,
                (Some(_), None) => a.held.vertices,
                (None, Some(_)) => b.held.vertices,
                (None, None) => Set::EMPTY,
            };
            actions.extend(targets.iter().map(|author| Action::WeakEdge { later, author }));
        }
    }

    fn schedules(&self, state: &State, actions: &mut Vec<Action>) {
        let choices = |among: Set| among.iter().map(Some).chain(among.is_empty().then_some(None));
        for banned in BANS {
            let [a, b] = state.dags.map(|dag| self.verdicts(&dag, banned)).map(|it| it.committed | it.open);
            for first in choices(a).flat_map(|in_a| choices(b).map(move |in_b| [in_a, in_b])) {
                // Both DAGs go through one sequence, so two anchors cannot each come before the other.
                if !matches!(first, [Some(x), Some(y)] if x != y && b.contains(x) && a.contains(y)) {
                    actions.push(Action::Judge { banned, first });
                }
            }
        }
    }
}

impl Checkable for Pipelined {}

impl Model for Pipelined {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let faulty = EVERYONE - Set::below(N - F - usize::from(self.has(Weakening::TwoEquivocate)));
        vec![State { dags: Default::default(), faulty, rivals: Set::EMPTY, is_judged: true }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        if state.is_judged {
            self.descents(state, actions);
        } else {
            self.schedules(state, actions);
        }
        if self.weak_edges && !state.is_judged {
            self.weak_edges(state, actions);
        }
        if self.terms && state.is_judged == self.has(Weakening::AnchorInRoundOne) {
            actions.push(Action::RoundOne);
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = *state;
        match action {
            Action::Descend { held, rivals, parents } => {
                for ((dag, held), parents) in next.dags.iter_mut().zip(held).zip(parents) {
                    let votes = |anchor| parents.iter().filter(|parents| parents.contains(anchor)).count();
                    dag.voted = (0..N).filter(|anchor| votes(*anchor) >= self.quorum(Weakening::FewVotes)).collect();
                    dag.held = Part { vertices: held, links: dag.held.links - held };
                    for history in dag.later.iter_mut().flatten() {
                        let linked = history.links & held;
                        let vertices = history.vertices.iter().fold(linked, |all, author| all | parents[author]);
                        *history = Part { vertices, links: history.links - held };
                    }
                }
                next.rivals = rivals;
                next.is_judged = false;
            }
            Action::WeakEdge { later, author } => {
                for history in next.dags.iter_mut().filter_map(|dag| dag.later[later].as_mut()) {
                    history.vertices = history.vertices.with(author);
                }
            }
            Action::Judge { banned, first } => {
                for (dag, first) in next.dags.iter_mut().zip(first) {
                    let first_unskipped = match first {
                        Some(anchor) if self.verdicts(dag, banned).open.contains(anchor) => None,
                        Some(anchor) => Some(Part { vertices: Set::only(anchor), links: Set::EMPTY }),
                        None => dag.later[0],
                    };
                    *dag = Dag { held: dag.held, voted: Set::EMPTY, later: [first_unskipped, dag.later[0]] };
                }
                next.is_judged = true;
            }
            Action::RoundOne => {
                let linking =
                    if self.has(Weakening::NoLinkBetweenTerms) { Set::EMPTY } else { EVERYONE - state.faulty };
                let leave = |part: Part| Part { vertices: Set::EMPTY, links: part.links | (part.vertices & linking) };
                // Any anchor of a later term is high enough to decide.
                next.dags = state.dags.map(|dag| Dag {
                    held: leave(dag.held),
                    voted: Set::EMPTY,
                    later: [dag.later[0].map(leave); 2],
                });
                next.rivals = Set::EMPTY;
                next.is_judged = true;
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always(SAME_OUTPUT, |model, state| {
                let is_output = |banned| state.dags.iter().all(|dag| model.verdicts(dag, banned).open.is_empty());
                BANS.into_iter().all(|banned| banned.includes(model.conflicts(state)) || !is_output(banned))
            }),
            Property::<Self>::always("an anchor that both DAGs decide has the same verdict", |model, state| {
                model.conflicts(state).is_empty()
            }),
            Property::<Self>::sometimes("votes commit a vertex whose rival is in the other DAG", |model, state| {
                model.either(state, |dag, _, _| !(dag.voted & state.rivals).is_empty())
            }),
            Property::<Self>::sometimes("a later anchor commits a vertex that has a rival", |model, state| {
                model.either(state, |dag, verdicts, _| !((verdicts.committed - dag.voted) & state.rivals).is_empty())
            }),
            Property::<Self>::sometimes("one DAG commits by votes, and the other by a later anchor", |model, state| {
                model.either(state, |dag, verdicts, other| !((verdicts.committed - dag.voted) & other.voted).is_empty())
            }),
            Property::<Self>::sometimes("both DAGs output a round, and skip two rivals in it", |model, state| {
                model.either(state, |_, verdicts, other| {
                    verdicts.open.is_empty() && other.later[1].is_some() && !verdicts.committed.includes(state.rivals)
                })
            }),
        ];
        if self.terms {
            let name = "one DAG commits by votes, and the other by an anchor of a later term";
            properties.push(Property::<Self>::sometimes(name, |model, state| {
                model.either(state, |dag, verdicts, other| {
                    let is_later_term = dag.later[1].is_some_and(|history| !history.links.is_empty());
                    is_later_term && !((verdicts.committed - dag.voted) & other.voted).is_empty()
                })
            }));
        }
        properties
    }
}

/// The checker knows a state by its hash. Renaming the members or swapping the DAGs changes neither what can follow a
/// state nor its properties, so such states hash alike and only one of them is visited.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        // Bit i of a member's number says whether it is in the DAG's i-th set.
        let [a, b] = self.dags.map(|dag| {
            let [near, far] = dag.later.map(Option::unwrap_or_default);
            let sets =
                [dag.held.vertices, dag.held.links, dag.voted, near.vertices, near.links, far.vertices, far.links];
            let number = |member| sets.iter().fold(0, |bits, set| bits << 1 | u8::from(set.contains(member)));
            (dag.later.map(|history| history.is_some()), [0, 1, 2, 3].map(number))
        });
        let described = [(a, b), (b, a)].map(|((a_later, a), (b_later, b))| {
            let mut members = [0, 1, 2, 3].map(|member| {
                let [is_faulty, has_rival] = [self.faulty, self.rivals].map(|set| u8::from(set.contains(member)));
                u32::from_be_bytes([is_faulty, has_rival, a[member], b[member]])
            });
            members.sort_unstable();
            (members, a_later, b_later, self.is_judged)
        });
        described.iter().min().hash(hasher);
    }
}
