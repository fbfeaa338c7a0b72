//! Orders a peer's witness in a scratch DAG, which begins with only what this member has delivered.
//!
//! Each vertex passes the same checks as on its usual way in. Any DAG that does so decides a prefix of one and the same
//! sequence, so whatever this one outputs belongs in the log.

use std::sync::Arc;

use rorqual_types::{Payload, SignedVertex, TransactionId};

use super::{OrderedRound, Ordering};
use crate::context::Context;
use crate::dag::EdgeCheck;
use crate::record::Content;
use crate::switch::switched_off;

/// An endorsed vertex with the ids of its transactions.
pub(crate) struct Hashed {
    pub vertex: Arc<SignedVertex>,
    pub ids: Arc<[TransactionId]>,
}

impl Hashed {
    pub fn new(vertex: &Arc<SignedVertex>) -> Self {
        Self { vertex: Arc::clone(vertex), ids: vertex.payload.ids().into() }
    }
}

impl Ordering {
    /// Outputs all that these vertices decide. Returns those of them that fitted into the DAG, and the rounds.
    ///
    /// The vertices must be in ascending order, and the DAG must hold no undelivered ones. It holds none afterwards.
    pub fn order_witness(&mut self, cx: &Context, vertices: &[Hashed]) -> (Vec<Arc<SignedVertex>>, Vec<OrderedRound>) {
        let has_parents =
            |it: &&Hashed| it.vertex.slot().position.round == 1 || cx.committee().is_quorum(it.vertex.vertex.parents);
        let mut waiting: Vec<_> = vertices.iter().filter(has_parents).collect();
        let mut taken = Vec::new();
        let mut rounds = Vec::new();
        // An edge that fails is satisfied once the floor has passed it, which can bring more output.
        loop {
            let floor = self.dag.floor();
            waiting.retain(|Hashed { vertex, ids }| {
                let fits = match self.dag.check_edges(&vertex.vertex, floor) {
                    EdgeCheck::Satisfied => true,
                    EdgeCheck::Mismatched(_) => switched_off!(cx.switch(), CheckWitnessEdges),
                    EdgeCheck::Missing(_) => false,
                };
                if fits && self.insert(cx.chain(), vertex, Arc::clone(ids)) {
                    taken.push(Arc::clone(vertex));
                }
                !fits
            });
            rounds.extend(std::iter::from_fn(|| self.next_round(cx)));
            if self.dag.floor() == floor || waiting.is_empty() {
                break;
            }
        }
        self.drop_undelivered();
        taken.sort_unstable_by_key(|vertex| vertex.slot());
        rounds
            .iter_mut()
            .flat_map(|round| &mut round.commits)
            .for_each(|it| copy_transactions(&mut it.content, &taken));
        (taken, rounds)
    }
}

/// Puts a commit's transactions into its own record, since the store may hold rivals in the slots that it names.
fn copy_transactions(content: &mut Content, vertices: &[Arc<SignedVertex>]) {
    let Content::Vertices(sources) = content else { return };
    let mut payload = Payload::default();
    for source in sources {
        let nth = vertices.binary_search_by_key(&source.slot, |vertex| vertex.slot());
        debug_assert!(nth.is_ok(), "a vertex was delivered that is not in the witness");
        nth.into_iter().for_each(|nth| payload.append(&source.select(&vertices[nth].payload)));
    }
    *content = Content::Fetched(payload);
}
