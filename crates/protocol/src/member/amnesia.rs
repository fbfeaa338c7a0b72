//! A member that has lost stored data may have voted in ways that it cannot link to. It signs no vertex or vote and
//! echoes no key until it holds a certified checkpoint of a term that began after the loss.

use rorqual_types::{MemberId, MemberSet, Position, Term};

use super::Member;
use crate::message::Status;
use crate::record::Fact;
use crate::{Branch, Rule};

/// The first unproved claim holds up signing for long enough to pull the vertex that would prove it. Any longer,
/// and a liar could get this member marked late.
const DOUBT_DELTAS: u64 = 3;

pub(super) struct Amnesia {
    pub is_active: bool,
    /// The first wish that each peer reported since this member started.
    first_wishes: Vec<Option<Term>>,
    /// Peers that claim a vertex of this member's which it does not know.
    claimants: MemberSet,
    doubt_until_us: u64,
}

impl Amnesia {
    pub fn new(size: usize) -> Self {
        Self { is_active: false, first_wishes: vec![None; size], claimants: MemberSet::EMPTY, doubt_until_us: 0 }
    }
}

impl Member {
    pub(super) fn note_loss(&mut self, why: &str) {
        if self.amnesia.is_active || !self.config.obeys(Rule::NoVertexAfterLoss) {
            return;
        }
        self.amnesia.is_active = true;
        self.remember(Fact::Amnesia(true));
        self.step.took(Branch::NotedLoss);
        self.abandon_proposal();
        let cure = if self.config.committee().is_quorum(self.config.others()) {
            "It signs nothing until the others have certified a new term"
        } else {
            "The others are no quorum without it, so it cannot rejoin safely: restore its data, or start a new network"
        };
        self.step.notice(format!("this member has lost stored data: {why}. {cure}"));
    }

    pub(super) fn compare_memory(&mut self, peer: MemberId, status: &Status) {
        self.amnesia.first_wishes[peer.index()].get_or_insert(status.wish);
        if status.frontier[self.config.me.index()] <= self.proposer.last_position {
            return;
        }
        if self.amnesia.claimants.is_empty() {
            self.amnesia.doubt_until_us = self.after_deltas(DOUBT_DELTAS);
        }
        self.amnesia.claimants.insert(peer);
        if self.config.committee().has_correct(self.amnesia.claimants) {
            self.note_loss("its peers hold later vertices of its own");
        }
    }

    /// For a vertex under this member's certified key that came from a peer.
    pub(super) fn check_own_vertex(&mut self, position: Position) {
        if position > self.proposer.last_position {
            self.note_loss("a peer holds a later vertex of its own");
        }
    }

    pub(super) fn is_in_doubt(&mut self) -> bool {
        self.config.obeys(Rule::NoVertexAfterLoss) && !self.is_due(self.amnesia.doubt_until_us)
    }

    /// No term above this can have been entered before the loss: n−f members wished for any that was, and one of
    /// them is correct and among any n−f others.
    fn last_term_before_loss(&self) -> Option<Term> {
        let committee = self.config.committee();
        let bound = committee.reached_by_quorum(|member| {
            self.amnesia.first_wishes[member.index()].filter(|_| member != self.config.me).map(std::cmp::Reverse)
        });
        bound.map(|bound| bound.0)
    }

    pub(super) fn needs_term_to_recover(&self) -> bool {
        self.amnesia.is_active && self.last_term_before_loss().is_some_and(|last| self.terms.entered <= last)
    }

    pub(super) fn poll_amnesia(&mut self) {
        if !self.amnesia.is_active {
            return;
        }
        let term = self.checkpoints.certified_position().term;
        if self.last_term_before_loss().is_none_or(|last| term <= last) || self.terms.entered < term {
            return;
        }
        self.amnesia.is_active = false;
        self.amnesia.claimants = MemberSet::EMPTY;
        // Whatever it signed before the loss lies in earlier terms.
        self.proposer.last_position = self.proposer.last_position.max(Position::new(term, 0));
        self.setup.echoes_from = term + 1;
        self.remember(Fact::EchoesFrom(term + 1));
        self.remember(Fact::Amnesia(false));
        self.step.took(Branch::RecoveredFromLoss);
        self.voting.look_again();
        self.wake_at(self.now.monotonic_us);
        self.step.notice(format!("recovered from the loss of stored data, in term {term}"));
    }
}
