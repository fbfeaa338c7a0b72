//! Which sealing key the chain has from rules 2 on: the first whose dealing enough members have approved.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::dealing::{Dealing, SignedDealing};
use rorqual_types::{Committee, MemberId, MemberSet, Position};

use super::Sealing;
use crate::dag::Node;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidate {
    pub dealer: MemberId,
    pub dealing: Arc<Dealing>,
    /// Each has found its own part true.
    pub approvers: MemberSet,
    /// Those of them whose enclaves have checked the whole dealing.
    pub checkers: MemberSet,
}

/// In the order of their delivery, with at most one of each dealer.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidates(pub Vec<Candidate>);

impl Candidates {
    /// In such a round, a vertex's attachment is the set of dealers whose dealings its author approves.
    pub(crate) fn approvals_ride_in(position: Position) -> bool {
        position.round % 4 >= 2
    }

    pub(crate) fn of(&self, dealer: MemberId) -> Option<&Candidate> {
        self.0.iter().find(|candidate| candidate.dealer == dealer)
    }

    /// No more are needed once one of the dealers is correct.
    pub(crate) fn has_room_for(&self, committee: &Committee, dealer: MemberId) -> bool {
        let dealers: MemberSet = self.0.iter().map(|candidate| candidate.dealer).collect();
        !dealers.contains(dealer) && !committee.has_correct(dealers)
    }

    /// Returns the key that this output makes active. The checkers must be 2f+1, so that f+1 correct members have
    /// enclaves, and can vouch for an opening.
    pub(super) fn advance(&mut self, committee: &Committee, position: Position, nodes: &[Node]) -> Option<Sealing> {
        for node in nodes.iter().filter(|node| !node.vertex.attachment.is_empty()) {
            self.add_dealing(committee, node);
            self.add_approvals(node);
        }
        let is_approved =
            |it: &&Candidate| committee.is_quorum(it.approvers) && committee.has_correct_majority(it.checkers);
        let Candidate { dealing, checkers, .. } = self.0.iter().find(is_approved)?.clone();
        self.0.clear();
        Some(Sealing { dealing, dealers: checkers, active_after: Some(position) })
    }

    fn add_dealing(&mut self, committee: &Committee, node: &Node) {
        let dealer = node.vertex.slot.author;
        if node.has_dealing
            && self.has_room_for(committee, dealer)
            && let Some(signed) = SignedDealing::of(&node.vertex)
        {
            let dealing = Arc::new(signed.dealing);
            self.0.push(Candidate { dealer, dealing, approvers: MemberSet::EMPTY, checkers: MemberSet::EMPTY });
        }
    }

    fn add_approvals(&mut self, node: &Node) {
        let slot = node.vertex.slot;
        if Self::approvals_ride_in(slot.position)
            && let Ok(dealers) = MemberSet::try_from_slice(&node.vertex.attachment)
        {
            for candidate in self.0.iter_mut().filter(|candidate| dealers.contains(candidate.dealer)) {
                candidate.approvers.insert(slot.author);
                if node.is_by_enclave {
                    candidate.checkers.insert(slot.author);
                }
            }
        }
    }
}
