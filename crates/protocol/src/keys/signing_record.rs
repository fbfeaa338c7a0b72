//! What this member knows that it has signed, and whether that knowledge is whole.
//!
//! A member that has lost stored data may have voted in ways that it cannot link to. It signs no vertex or vote and
//! echoes no key until it holds a certified checkpoint of a term that began after the loss.

use std::cmp::Reverse;
use std::sync::Arc;

use rorqual_types::{Edge, MemberId, MemberSet, Position, SignedVertex, Term};

use crate::Branch;
use crate::context::Context;
use crate::message::Status;
use crate::record::Fact;
use crate::switch::switched_off;

/// The first unproved claim holds up signing for this many Δ, which is long enough to pull the vertex that would
/// prove it. With a longer wait, a liar could get this member marked late.
const DOUBT_DELTAS: u64 = 3;

pub(crate) struct SigningRecord {
    /// The highest position that this member may have signed or asked an enclave to sign. It only rises.
    last_position: Position,
    /// This member's latest vertex that it knows to be endorsed.
    latest: Option<Edge>,
    /// That vertex itself, if this process has seen it.
    latest_vertex: Option<Arc<SignedVertex>>,
    /// While this is set, the member may have signed more than the fields above say.
    has_lost_data: bool,
    /// The first wish that each peer has reported since this member started.
    first_wishes: Vec<Option<Term>>,
    /// The peers that claim to hold a vertex of this member's above `last_position`.
    claimants: MemberSet,
    /// The member signs nothing before this time, in case the first claimant is right.
    doubt_until_us: u64,
}

impl SigningRecord {
    pub(super) fn new(size: usize) -> Self {
        Self {
            last_position: Position::default(),
            latest: None,
            latest_vertex: None,
            has_lost_data: false,
            first_wishes: vec![None; size],
            claimants: MemberSet::EMPTY,
            doubt_until_us: 0,
        }
    }

    pub fn last_position(&self) -> Position {
        self.last_position
    }

    pub fn latest(&self) -> Option<Edge> {
        self.latest
    }

    pub fn latest_vertex(&self) -> Option<&Arc<SignedVertex>> {
        self.latest_vertex.as_ref()
    }

    pub fn has_lost_data(&self) -> bool {
        self.has_lost_data
    }

    /// Tells whether signing must wait because of a peer's unproved claim.
    pub fn is_in_doubt(&self, cx: &mut Context) -> bool {
        !switched_off!(cx.switch(), NoVertexAfterLoss) && !cx.is_due(self.doubt_until_us)
    }

    /// Notes that a vertex in this position may be signed.
    pub fn note_asked(&mut self, position: Position) {
        self.last_position = self.last_position.max(position);
    }

    /// Notes an endorsed vertex of this member's own. It may be new, or have come back from the store or from a peer.
    pub fn note_endorsed(&mut self, vertex: &Arc<SignedVertex>) {
        let slot = vertex.slot();
        if self.latest.is_none_or(|latest| latest.slot <= slot) {
            self.note_asked(slot.position);
            self.latest = Some(vertex.as_edge());
            self.latest_vertex = Some(Arc::clone(vertex));
        }
    }

    pub(super) fn restore_latest(&mut self, edge: Edge) {
        self.latest = Some(edge);
    }

    pub(super) fn restore_loss(&mut self, has_lost_data: bool) {
        self.has_lost_data = has_lost_data;
    }

    /// Stops this member from signing, because something shows that it has lost data.
    pub fn note_loss(&mut self, cx: &mut Context, why: &str) {
        if self.has_lost_data || switched_off!(cx.switch(), NoVertexAfterLoss) {
            return;
        }
        self.has_lost_data = true;
        cx.remember(Fact::LostData(true));
        cx.took(Branch::NotedLoss);
        let advice = if cx.committee().is_quorum(cx.others()) {
            "It signs nothing until the others have certified a new term"
        } else {
            "The others are no quorum without it, so it cannot rejoin safely: restore its data, or start a new network"
        };
        cx.notice(format!("this member has lost stored data: {why}. {advice}"));
    }

    /// Looks for a loss in a vertex that came under this member's own key.
    pub fn compare_with_vertex(&mut self, cx: &mut Context, position: Position) {
        if position > self.last_position {
            self.note_loss(cx, "a peer holds a later vertex of its own");
        }
    }

    /// Looks for a loss in a peer's status. That proves nothing by itself, so f+1 peers must agree.
    pub(super) fn compare_with_status(&mut self, cx: &mut Context, peer: MemberId, status: &Status) {
        self.first_wishes[peer.index()].get_or_insert(status.wish);
        if status.frontier[cx.me().index()] <= self.last_position {
            return;
        }
        if self.claimants.is_empty() {
            self.doubt_until_us = cx.after_deltas(DOUBT_DELTAS);
        }
        self.claimants.insert(peer);
        if cx.committee().has_correct(self.claimants) {
            self.note_loss(cx, "its peers hold later vertices of its own");
        }
    }

    /// Returns the highest term that can have been entered before the loss, once n−f peers have reported. For any
    /// such term n−f members wished, and one of them is correct and among any n−f others.
    fn last_term_before_loss(&self, cx: &Context) -> Option<Term> {
        let wish_of = |member: MemberId| self.first_wishes[member.index()].filter(|_| member != cx.me()).map(Reverse);
        cx.committee().reached_by_quorum(wish_of).map(|bound| bound.0)
    }

    /// Tells whether this member has lost data, and may have signed in this term before that.
    pub(super) fn needs_term_after(&self, cx: &Context, term: Term) -> bool {
        self.has_lost_data && self.last_term_before_loss(cx).is_some_and(|last| term <= last)
    }

    /// Tells whether this member has lost data, and cannot have signed in this term before that.
    pub(super) fn began_after_loss(&self, cx: &Context, term: Term) -> bool {
        self.has_lost_data && self.last_term_before_loss(cx).is_some_and(|last| term > last)
    }

    /// Ends the loss. The term must have begun after it, and have a certified checkpoint.
    pub(super) fn recover(&mut self, cx: &mut Context, term: Term) {
        self.has_lost_data = false;
        self.claimants = MemberSet::EMPTY;
        // Whatever it signed before the loss lies in earlier terms.
        self.note_asked(Position::new(term, 0));
        cx.remember(Fact::LostData(false));
        cx.took(Branch::RecoveredFromLoss);
        cx.poll_again();
        cx.notice(format!("recovered from the loss of stored data, in term {term}"));
    }
}
