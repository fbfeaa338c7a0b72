//! Which sealing key the chain has from rules 2 on: the first whose dealing enough members have approved.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::dealing::{Dealing, SignedDealing};
use rorqual_types::{Chain, Committee, MemberId, MemberSet, Position};

use super::chosen_key::ChosenKey;
use crate::dag::DagVertex;

/// A delivered dealing that waits for approvals.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidate {
    pub dealer: MemberId,
    pub dealing: Arc<Dealing>,
    /// The members that have found their own parts valid.
    pub approvers: MemberSet,
    /// Those of them whose enclaves have checked the whole dealing.
    pub checkers: MemberSet,
}

/// They are in the order of their delivery, with at most one of each dealer.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Candidates(pub Vec<Candidate>);

impl Candidates {
    /// Tells whether a vertex's attachment in this round is the set of dealers whose dealings its author approves.
    pub(crate) fn approvals_ride_in(position: Position) -> bool {
        position.round % 4 >= 2
    }

    pub(crate) fn of(&self, dealer: MemberId) -> Option<&Candidate> {
        self.0.iter().find(|candidate| candidate.dealer == dealer)
    }

    /// Tells whether a member's dealing would be taken. No more are needed once one of the dealers is correct.
    pub(crate) fn has_room_for(&self, committee: &Committee, dealer: MemberId) -> bool {
        let dealers: MemberSet = self.0.iter().map(|candidate| candidate.dealer).collect();
        !dealers.contains(dealer) && !committee.has_correct(dealers)
    }

    /// Returns the key that this output makes active. The checkers must be 2f+1, so that f+1 correct members have
    /// enclaves, and can vouch for an opening. A convicted member counts as one, since it is known to be among the f.
    pub(super) fn advance(&mut self, chain: &Chain, position: Position, vertices: &[DagVertex]) -> Option<ChosenKey> {
        let committee = chain.committee();
        let convicted = chain.genesis().convicted();
        for held in vertices.iter().filter(|held| !held.vertex.attachment.is_empty()) {
            self.add_dealing(committee, held);
            self.add_approvals(held);
        }
        let is_approved = |it: &&Candidate| {
            committee.is_quorum(it.approvers) && committee.has_correct_majority(it.checkers | convicted)
        };
        let Candidate { dealing, checkers, .. } = self.0.iter().find(is_approved)?.clone();
        self.0.clear();
        Some(ChosenKey { dealing, dealers: checkers, active_after: Some(position) })
    }

    fn add_dealing(&mut self, committee: &Committee, held: &DagVertex) {
        let dealer = held.vertex.slot.author;
        if held.has_dealing
            && self.has_room_for(committee, dealer)
            && let Some(signed) = SignedDealing::of(&held.vertex)
        {
            let dealing = Arc::new(signed.dealing);
            self.0.push(Candidate { dealer, dealing, approvers: MemberSet::EMPTY, checkers: MemberSet::EMPTY });
        }
    }

    fn add_approvals(&mut self, held: &DagVertex) {
        let slot = held.vertex.slot;
        if Self::approvals_ride_in(slot.position)
            && let Ok(dealers) = MemberSet::try_from_slice(&held.vertex.attachment)
        {
            for candidate in self.0.iter_mut().filter(|candidate| dealers.contains(candidate.dealer)) {
                candidate.approvers.insert(slot.author);
                if held.is_by_enclave {
                    candidate.checkers.insert(slot.author);
                }
            }
        }
    }
}
