//! The chain's sealing key. Under rules 1 it is the first whose dealing was delivered, which nobody has checked.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::dealing::{Dealing, SignedDealing};
use rorqual_types::era::EraKey;
use rorqual_types::{Committee, MemberSet, Position};

use crate::dag::DagVertex;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChosenKey {
    pub dealing: Arc<Dealing>,
    /// The members that have shown that they have an enclave: by a dealing under rules 1, and later by an approval.
    pub dealers: MemberSet,
    /// The round whose output made them 2f+1, so that f+1 correct members can vouch for an opening. Envelopes in
    /// commits up to it are void.
    pub active_after: Option<Position>,
}

impl ChosenKey {
    pub fn active_dealing(&self) -> Option<&Arc<Dealing>> {
        self.active_after.map(|_| &self.dealing)
    }

    pub(crate) fn era_key(&self) -> Option<EraKey> {
        Some(EraKey { dealing: (*self.dealing).clone(), active_after: self.active_after? })
    }

    /// Takes the dealings in an output, under rules 1. Returns whether that makes the key active.
    pub(super) fn advance(
        state: &mut Option<Self>,
        committee: &Committee,
        position: Position,
        vertices: &[DagVertex],
    ) -> bool {
        if state.as_ref().is_some_and(|sealing| sealing.active_after.is_some()) {
            return false;
        }
        for (author, signed) in vertices
            .iter()
            .filter(|it| it.has_dealing)
            .filter_map(|it| Some((it.vertex.slot.author, SignedDealing::of(&it.vertex)?)))
        {
            let first = || Self { dealing: Arc::new(signed.dealing), dealers: MemberSet::EMPTY, active_after: None };
            state.get_or_insert_with(first).dealers.insert(author);
        }
        let ready = state.as_mut().filter(|sealing| committee.has_correct_majority(sealing.dealers));
        ready.map(|sealing| sealing.active_after = Some(position)).is_some()
    }
}
