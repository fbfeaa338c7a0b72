//! One wave of four rounds: each member's vote type, and the votes for its leaders.

use rorqual_types::{Chain, Committee, MemberId, MemberSet, Position, Round, Rules};

use super::tosses::Tosses;
use crate::consensus::rotation;
use crate::dag::Dag;

pub(super) const WAVE_ROUNDS: Round = 4;

#[derive(Clone, Copy)]
pub(super) struct SteadyLeaders {
    stride: u64,
}

impl SteadyLeaders {
    pub fn new(chain: &Chain) -> Self {
        Self { stride: rotation::stride(chain, chain.committee().total_weight().into()) }
    }

    /// Returns a round's steady leader. Odd rounds have one, except for round 1, which cannot settle the end of an
    /// earlier term.
    pub fn of(self, committee: &Committee, position: Position) -> Option<MemberId> {
        let turn = position.round / 2 + u64::from(position.term);
        let unit = rotation::unit(turn, self.stride, committee.total_weight().into());
        (position.round % 2 == 1 && position.round > 1).then(|| committee.owner(unit))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Leader {
    pub leader: MemberId,
    /// The authors of its votes, which lie one round up for a steady leader and three for a fallback one.
    pub voters: MemberSet,
}

/// The leaders of one round. At most one of them commits.
#[derive(Clone, Copy)]
pub(super) struct Contest {
    pub position: Position,
    pub steady: Leader,
    /// It is `None` where it cannot have f+1 votes, so that the coin is tossed only when it matters.
    pub fallback: Option<Leader>,
}

pub(super) struct Wave {
    start: Position,
    first: Option<Contest>,
    second: Option<Contest>,
}

/// The vertices of the wave's first round that a vertex descends from.
#[derive(Clone, Copy, Default)]
struct Roots {
    by_any_edges: MemberSet,
    by_strong_edges: MemberSet,
}

/// Returns each vertex's roots, by round of the wave and then by author.
fn trace_roots(committee: &Committee, dag: &Dag, start: Position) -> Vec<Vec<Roots>> {
    let own = |author| Roots { by_any_edges: MemberSet::only(author), by_strong_edges: MemberSet::only(author) };
    let mut rounds: Vec<Vec<Roots>> = vec![committee.members().map(own).collect()];
    for up in 1..WAVE_ROUNDS {
        let roots_of = |author| {
            let mut roots = Roots::default();
            let edges = dag.vertex(start.plus(up).of(author)).into_iter().flat_map(|held| held.vertex.edges());
            for edge in edges.filter(|edge| edge.position >= start) {
                let edge_up = edge.position.round - start.round;
                let target = rounds[edge_up as usize][edge.author.index()];
                roots.by_any_edges = roots.by_any_edges | target.by_any_edges;
                if edge_up + 1 == up {
                    roots.by_strong_edges = roots.by_strong_edges | target.by_strong_edges;
                }
            }
            roots
        };
        rounds.push(committee.members().map(roots_of).collect());
    }
    rounds
}

impl Wave {
    /// Reads the wave around `position`. Under rules 1 there is none while its coin cannot be tossed.
    pub fn read(
        chain: &Chain,
        dag: &Dag,
        position: Position,
        before: Option<&Self>,
        leaders: SteadyLeaders,
        tosses: &mut Tosses,
    ) -> Option<Self> {
        let committee = chain.committee();
        let rules = chain.genesis().rules();
        let start = Position::new(position.term, position.round - (position.round - 1) % WAVE_ROUNDS);
        let contest = |position: Position, steady_voters: MemberSet| {
            let leader = leaders.of(committee, position)?;
            let steady = Leader { leader, voters: dag.votes(position.of(leader)) & steady_voters };
            Some(Contest { position, steady, fallback: None })
        };
        // From rules 2 on every second wave is steady, so that commits go on with a coin that never comes out.
        let may_fall_back = rules == Rules::V1 || start.round / WAVE_ROUNDS % 2 == 1;
        let Some(before) = before.filter(|before| before.start.term == start.term && may_fall_back) else {
            let everyone = committee.everyone();
            return Some(Self { start, first: contest(start, everyone), second: contest(start.plus(2), everyone) });
        };

        let is_steady =
            |author| dag.vertex(start.of(author)).is_some_and(|it| before.is_won(committee, it.vertex.parents));
        let steady = dag.held(start).filter(is_steady);
        // A vertex has its author's type only if it descends from the vertex that set it. Else it casts no vote.
        let roots = trace_roots(committee, dag, start);
        let typed = |up: usize, among: MemberSet| among.filter(|it| roots[up][it.index()].by_any_edges.contains(it));
        let mut first = contest(start, typed(1, steady))?;

        let last_round = start.plus(WAVE_ROUNDS - 1);
        let fallback_voters = typed(3, dag.held(start) - steady);
        if committee.has_correct(fallback_voters) && committee.is_quorum(dag.held(last_round)) {
            let tossed = match rules {
                Rules::V1 => Some((tosses.leader(chain, dag, last_round)?, fallback_voters)),
                Rules::V2 | Rules::V3 => tosses.leader_by(chain, dag, last_round, fallback_voters),
            };
            first.fallback = tossed.map(|(leader, voters)| {
                let voters = voters.filter(|voter| roots[3][voter.index()].by_strong_edges.contains(leader));
                Leader { leader, voters }
            });
        }
        Some(Self { start, first: Some(first), second: contest(start.plus(2), typed(3, steady)) })
    }

    /// Tells whether these vertices of its last round commit its second steady leader or its fallback leader.
    fn is_won(&self, committee: &Committee, last_round: MemberSet) -> bool {
        let candidates = [self.second.map(|it| it.steady), self.first.and_then(|it| it.fallback)];
        candidates.iter().flatten().any(|candidate| committee.is_quorum(candidate.voters & last_round))
    }

    pub fn contains(&self, position: Position) -> bool {
        (self.start..self.start.plus(WAVE_ROUNDS)).contains(&position)
    }

    pub fn contests(&self) -> impl Iterator<Item = Contest> {
        self.first.into_iter().chain(self.second)
    }
}
