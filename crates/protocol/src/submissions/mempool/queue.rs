//! The order in which waiting transactions leave. This member's own clients get at least seven eighths of the bytes,
//! and the peers that hand theirs over take turns at the rest.

use std::collections::VecDeque;

use rorqual_types::{MemberId, MemberSet};

use super::batch::Batch;

/// Each peer's handovers may take this much, so one full message fits.
const HANDOVER_QUOTA_BYTES: usize = 8 << 20;
/// While this member's own clients wait, a byte that was handed over counts for this many of theirs.
const HANDED_WEIGHT: i64 = 7;
/// A piece is not cut smaller than this, since each part has a cost of its own.
const LEAST_CUT_BYTES: usize = 2 << 10;

/// Part of a submission, or of what a peer handed over.
#[derive(Clone, Debug)]
pub(super) struct Piece {
    pub batch: Batch,
    pub origin: Origin,
    pub queued_us: u64,
    /// Whether it is a whole submission that has never left. Another member can propose it with no change of order.
    pub is_fresh: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Origin {
    /// This member has accepted it, in the batch of this number.
    Accepted(u64),
    HandedBy(MemberId),
}

#[derive(Clone, Default)]
struct Line {
    pieces: VecDeque<Piece>,
    /// The sum of the pieces' sizes.
    bytes: usize,
    /// The same sum with their overhead.
    cost_bytes: usize,
}

impl Line {
    fn insert(&mut self, index: usize, piece: Piece) {
        self.bytes += piece.batch.payload.byte_len();
        self.cost_bytes += piece.batch.cost_bytes();
        self.pieces.insert(index, piece);
    }

    fn remove(&mut self, index: usize) -> Option<Piece> {
        let piece = self.pieces.remove(index)?;
        self.bytes -= piece.batch.payload.byte_len();
        self.cost_bytes -= piece.batch.cost_bytes();
        debug_assert!(!self.pieces.is_empty() || self.cost_bytes == 0);
        Some(piece)
    }

    fn cut_front(&mut self, most_bytes: usize) {
        let is_large = |it: &Piece| it.batch.payload.byte_len() > most_bytes && it.batch.ids.len() > 1;
        if self.pieces.front().is_some_and(is_large)
            && let Some(whole) = self.remove(0)
        {
            for batch in whole.batch.split(most_bytes).into_iter().rev() {
                self.insert(0, Piece { batch, origin: whole.origin, queued_us: whole.queued_us, is_fresh: false });
            }
        }
    }
}

pub(super) struct Queue {
    /// What this member's own clients have sent.
    own: Line,
    /// What each peer has handed over.
    handed: Vec<Line>,
    /// The peers whose lines are not empty.
    handing: MemberSet,
    /// The peers take turns, and this one had the last.
    last_peer: Option<MemberId>,
    /// While this is set, only `own` is served.
    is_handed_paused: bool,
    /// How far `own` is ahead of its share, since both it and `handed` have had pieces.
    own_lead_bytes: i64,
}

impl Queue {
    pub fn new(members: usize) -> Self {
        Self {
            own: Line::default(),
            handed: vec![Line::default(); members],
            handing: MemberSet::EMPTY,
            last_peer: None,
            is_handed_paused: false,
            own_lead_bytes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.own.pieces.is_empty() && self.handing.is_empty()
    }

    pub fn pause_handed(&mut self, is_paused: bool) {
        self.is_handed_paused = is_paused;
    }

    pub fn own_bytes(&self) -> usize {
        self.own.bytes
    }

    /// Returns whether a piece of this member's own clients has waited since before then, and the peers of whom one
    /// has.
    pub fn waiting_since(&self, time_us: u64) -> (bool, MemberSet) {
        let has_waited = |line: &Line| line.pieces.front().is_some_and(|piece| piece.queued_us < time_us);
        (has_waited(&self.own), self.handing.filter(|peer| has_waited(&self.handed[peer.index()])))
    }

    pub fn has_room_for(&self, peer: MemberId, batch: &Batch) -> bool {
        self.handed[peer.index()].cost_bytes + batch.cost_bytes() <= HANDOVER_QUOTA_BYTES
    }

    pub fn drop_handed_before(&mut self, time_us: u64) {
        for peer in self.handing.iter() {
            let line = &mut self.handed[peer.index()];
            while line.pieces.front().is_some_and(|piece| piece.queued_us < time_us) {
                line.remove(0);
            }
            if line.pieces.is_empty() {
                self.handing.remove(peer);
            }
        }
    }

    fn line(&mut self, origin: Origin) -> &mut Line {
        let Origin::HandedBy(peer) = origin else { return &mut self.own };
        self.handing.insert(peer);
        &mut self.handed[peer.index()]
    }

    pub fn push_back(&mut self, piece: Piece) {
        let line = self.line(piece.origin);
        line.insert(line.pieces.len(), piece);
    }

    pub fn push_front(&mut self, piece: Piece) {
        self.line(piece.origin).insert(0, piece);
    }

    /// Takes the piece whose turn it is, cut to about `most_bytes`, if it `fits`.
    pub fn pop(&mut self, most_bytes: usize, fits: impl FnOnce(&Batch) -> bool) -> Option<Piece> {
        let handing = if self.is_handed_paused { MemberSet::EMPTY } else { self.handing };
        let is_contended = !self.own.pieces.is_empty() && !handing.is_empty();
        let is_own_turn = !self.own.pieces.is_empty() && (!is_contended || self.own_lead_bytes <= 0);
        let peer = handing.next_after(self.last_peer).filter(|_| !is_own_turn);
        let line = peer.map_or(&mut self.own, |peer| &mut self.handed[peer.index()]);
        line.cut_front(most_bytes.max(LEAST_CUT_BYTES));
        let piece = line.pieces.front().is_some_and(|piece| fits(&piece.batch)).then(|| line.remove(0))??;
        let bytes = piece.batch.cost_bytes() as i64;
        if let Some(peer) = peer {
            self.last_peer = Some(peer);
            if line.pieces.is_empty() {
                self.handing.remove(peer);
            }
        }
        self.own_lead_bytes = if is_contended {
            self.own_lead_bytes + if is_own_turn { bytes } else { -HANDED_WEIGHT * bytes }
        } else {
            0
        };
        Some(piece)
    }

    /// Takes the oldest whole submission, if it came by `before_us`. It passes over the parts of one that is leaving.
    pub fn pop_fresh(&mut self, before_us: u64) -> Option<Piece> {
        const MOST_PASSED: usize = 64;
        let index = self.own.pieces.iter().take(MOST_PASSED).position(|piece| piece.is_fresh)?;
        (self.own.pieces[index].queued_us <= before_us).then(|| self.own.remove(index))?
    }
}
