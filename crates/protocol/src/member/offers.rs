//! A proposal of a member without an enclave, from its first sending until it is sealed.
//!
//! Once sent it cannot be taken back, as a request to an enclave can. So the member signs nothing more, in any term,
//! until the proposal is in its DAG or below its floor. Its next vertex then descends from every vote that it has cast.

use std::sync::Arc;

use rorqual_types::{MemberSet, Position};

use super::Member;
use super::propose::InFlight;
use crate::task::{Task, Work};
use crate::{Action, Message};

/// Doubled for each repeat, since a large vertex can take longer than Δ.
const REPEAT_DELTAS: u64 = 4;
const MAX_DOUBLINGS: u32 = 2;

#[derive(Default)]
pub(super) struct Offers {
    repeat_us: u64,
    repeats: u32,
}

impl Member {
    pub(super) fn is_offer(&self, in_flight: &InFlight) -> bool {
        in_flight.proposal.key == self.config.signer.identity().signing
    }

    pub(super) fn offering(&self) -> Option<&InFlight> {
        self.proposer.in_flight.as_ref().filter(|in_flight| self.is_offer(in_flight))
    }

    pub(super) fn is_offering(&self, position: Position) -> bool {
        self.offering().is_some_and(|it| it.proposal.vertices.iter().any(|vertex| vertex.slot.position == position))
    }

    /// To those among `peers` whose vote is missing. The rest are only asked to vote again.
    pub(super) fn send_offer(&mut self, peers: MemberSet) {
        let Some(InFlight { proposal, ids, .. }) = self.offering() else { return };
        let proposal = Arc::clone(proposal);
        let ids = Arc::clone(ids);
        let open: Vec<_> = proposal.vertices.iter().map(|it| it.slot).filter(|slot| self.is_open(*slot)).collect();
        let has_voted = |peer, slot| {
            let own = self.ballots.voted(slot);
            let theirs = self.voting.tally(slot).and_then(|tally| tally.of(peer));
            own.zip(theirs).is_some_and(|(own, theirs)| own.ballot == theirs.ballot)
        };
        let to = peers.filter(|peer| open.iter().any(|slot| !has_voted(peer, *slot)));
        if !open.is_empty() {
            if self.votes_are_unsigned() {
                self.step.send(peers - to, Message::VotesRequest(open.clone()));
                open.iter().for_each(|slot| self.repeat_ready(*slot));
            }
            self.step.once_stored(Action::Task(Task(Work::Offer { proposal, ids, to })));
        }
    }

    pub(super) fn begin_offer(&mut self) {
        self.offers = Offers::default();
        self.poll_offer();
    }

    pub(super) fn poll_offer(&mut self) {
        let Some(last) = self.offering().and_then(|it| it.proposal.vertices.last()).map(|last| last.slot) else {
            return;
        };
        if self.dag.contains(last) || last.position < self.dag.floor() {
            self.proposer.in_flight.take().into_iter().for_each(|sealed| self.note_sealed(sealed));
        } else if self.is_due(self.offers.repeat_us) {
            self.offers.repeat_us = self.after_deltas(REPEAT_DELTAS << self.offers.repeats.min(MAX_DOUBLINGS));
            // A repeat would only queue behind a copy that has not left yet.
            let others = self.config.others();
            let to = if self.offers.repeats == 0 { others } else { self.outflow.free_among(others) };
            self.offers.repeats += 1;
            self.wake_at(self.offers.repeat_us);
            self.send_offer(to);
        }
    }
}
