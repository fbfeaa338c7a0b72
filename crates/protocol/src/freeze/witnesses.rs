//! Keeps the witnesses on which this member has taken longer logs, and answers peers that are behind.
//!
//! A faulty member can show a longer log to one correct member alone. That one must pass the witness on, after a crash
//! too, or the correct members would never sign the same end.

use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::{MemberId, SignedVertex};

use crate::context::Context;
use crate::record::Fact;
use crate::switch::switched_off;
use crate::task::Work;
use crate::witness::{Witness, WitnessPart, WitnessRequest};

#[derive(Default)]
pub(crate) struct Witnesses {
    /// Each begins where the one before ends, or later. They cannot be merged, since they may hold rival vertices.
    taken: Vec<Arc<Witness>>,
    /// The vertices so far of the witness that is being read back from the store.
    restoring: Vec<Arc<SignedVertex>>,
    /// Whether this process has ordered the stored vertices and witnesses.
    is_replayed: bool,
}

impl Witnesses {
    /// Stores a witness. That comes before the commits that it decides.
    pub fn keep(&mut self, cx: &mut Context, witness: Witness) {
        let Witness { base, output, .. } = witness;
        let count = if switched_off!(cx.switch(), StoreWitness) { 0 } else { witness.vertices.len() as u32 };
        for (nth, vertex) in (0..count).zip(&witness.vertices) {
            let vertex = vertex.encode().contiguous().into();
            cx.remember(Fact::Witness(Arc::new(WitnessPart { base, output, nth, count, vertex })));
        }
        self.taken.push(Arc::new(witness));
    }

    pub(super) fn restore(&mut self, part: &WitnessPart) {
        let WitnessPart { base, output, nth, count, .. } = *part;
        if nth == 0 {
            self.restoring.clear();
        }
        self.restoring.extend(SignedVertex::decode(part.vertex.clone().into()).ok().map(Arc::new));
        if self.restoring.len() == count as usize {
            self.taken.push(Arc::new(Witness { base, output, vertices: std::mem::take(&mut self.restoring) }));
        }
    }

    /// Returns the stored witnesses the first time that it is called, and `None` after that.
    pub fn take_for_replay(&mut self) -> Option<Vec<Arc<Witness>>> {
        (!std::mem::replace(&mut self.is_replayed, true)).then(|| self.taken.clone())
    }

    /// Has a task answer from the witness that covers the peer's output. Without one, this member's own DAG does.
    pub fn on_request(&self, cx: &mut Context, to: MemberId, request: WitnessRequest) {
        let covers = |it: &&Arc<Witness>| (it.base..it.output).contains(&request.output);
        let witness = self.taken.iter().find(covers).filter(|_| !switched_off!(cx.switch(), PassWitnessOn)).cloned();
        cx.run_once_stored(Work::SendWitness { to, request, witness });
    }
}
