//! Fetches all the vertices that a peer holds and this member lacks, from one peer at a time.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet, Position, Slot};

use super::slots::{DEEP_GAP_ROUNDS, Slots};
use crate::context::Context;
use crate::dag::Dag;
use crate::message::MAX_LIST;
use crate::{Branch, Message};

const TIMEOUT_DELTAS: u64 = 6;
/// An answer that is still arriving gets this many more timeouts. To ask again would fill a slow link with repeats.
const MAX_EXTENSIONS: u32 = 4;

/// One request to one peer, until its answer ends.
struct Turn {
    peer: MemberId,
    /// The first round that was asked for.
    from: Position,
    /// The authors of that round whose vertices the peer has relayed, in this turn and those just before it.
    relayed: MemberSet,
    began_us: u64,
    due_us: u64,
    /// How many vertices from that peer have entered the DAG in this turn.
    helped: u64,
    /// The value of `helped` when `due_us` was set.
    helped_by_due: u64,
    extensions: u32,
}

#[derive(Clone, Default)]
struct Peer {
    /// After a turn, others go first for n times as long. So faulty peers cannot take most of the time.
    rests_until_us: u64,
    /// Where its last answer was cut short, and what it has relayed of that round. Without the second, a large vertex
    /// that cannot be parked would fill every answer.
    more_from: Option<(Position, MemberSet)>,
    /// This member's output when that peer's last status came, if the peer's was later.
    trailed_at: Option<Position>,
}

pub(super) struct Syncer {
    /// The peers that seem to hold vertices that this member lacks.
    ahead: MemberSet,
    turn: Option<Turn>,
    peers: Vec<Peer>,
    /// There is a pause after an answer that brought nothing, or a peer that only claims to be ahead would be asked
    /// without end.
    paused_until_us: u64,
}

impl Syncer {
    pub fn new(size: usize) -> Self {
        Self { ahead: MemberSet::EMPTY, turn: None, peers: vec![Peer::default(); size], paused_until_us: 0 }
    }

    pub fn note_ahead(&mut self, peers: MemberSet) {
        self.ahead = self.ahead | peers;
    }

    pub fn note_relay(&mut self, peer: MemberId, slot: Slot) {
        if let Some(turn) = self.turn.as_mut().filter(|turn| turn.peer == peer && turn.from == slot.position) {
            turn.relayed.insert(slot.author);
        }
    }

    /// Notes that a vertex which this peer has relayed enters the DAG.
    pub fn note_help(&mut self, peer: MemberId) {
        self.turn.iter_mut().filter(|turn| turn.peer == peer).for_each(|turn| turn.helped += 1);
    }

    /// Tells whether an answer is bringing more than a few rounds.
    pub fn is_filling_gap(&self) -> bool {
        self.turn.as_ref().is_some_and(|turn| turn.helped > DEEP_GAP_ROUNDS * self.peers.len() as u64)
    }

    /// Syncs with a peer whose output is ahead in two statuses in a row, while this member's stands still. A status
    /// names only each author's latest vertex, so it can hide the vote that the peer has committed on.
    pub fn compare_output(&mut self, cx: &mut Context, own: Position, from: MemberId, theirs: Position) {
        let trailing = Some(own).filter(|own| *own < theirs);
        let before = std::mem::replace(&mut self.peers[from.index()].trailed_at, trailing);
        if trailing.is_some() && trailing == before {
            cx.took(Branch::SyncedAfterTrailing);
            self.ahead.insert(from);
        }
    }

    pub fn poll(&mut self, cx: &mut Context, slots: Slots, is_catching_up: bool) {
        if is_catching_up {
            self.turn = None;
            return;
        }
        self.end_turn_if_overdue(cx);
        let among = self.ahead & cx.connected();
        if let Some(peer) = among.iter().min_by_key(|peer| self.peers[peer.index()].rests_until_us)
            && self.turn.is_none()
            && cx.is_due(self.paused_until_us)
        {
            self.begin_turn(cx, slots, peer);
        }
    }

    fn end_turn_if_overdue(&mut self, cx: &mut Context) {
        let Some(turn) = &mut self.turn else { return };
        if turn.due_us <= cx.now_us() && turn.extensions < MAX_EXTENSIONS && turn.helped_by_due < turn.helped {
            turn.due_us = cx.after_deltas(TIMEOUT_DELTAS);
            turn.helped_by_due = turn.helped;
            turn.extensions += 1;
        }
        if !cx.connected().contains(turn.peer) || cx.is_due(turn.due_us) {
            cx.took(Branch::SyncTimedOut);
            self.end_turn(cx.now_us());
        }
    }

    fn begin_turn(&mut self, cx: &mut Context, slots: Slots, peer: MemberId) {
        let more_from = self.peers[peer.index()].more_from.take().filter(|(from, _)| *from >= slots.floor());
        let (from, relayed) = more_from.unwrap_or((slots.floor(), MemberSet::EMPTY));
        let mut held: BTreeMap<_, _> = slots.dag().rounds(from..).take(MAX_LIST).collect();
        for slot in slots.parking.slots_from(from).chain(relayed.iter().map(|author| from.of(author))) {
            held.entry(slot.position).or_default().insert(slot.author);
        }
        cx.reply(peer, Message::Sync { from, held: held.into_iter().take(MAX_LIST).collect() });
        let began_us = cx.now_us();
        let due_us = cx.after_deltas(TIMEOUT_DELTAS);
        cx.wake_at(due_us);
        self.ahead.remove(peer);
        self.turn = Some(Turn { peer, from, relayed, began_us, due_us, helped: 0, helped_by_due: 0, extensions: 0 });
    }

    fn end_turn(&mut self, now_us: u64) -> Option<Turn> {
        let turn = self.turn.take()?;
        self.peers[turn.peer.index()].rests_until_us = now_us + self.peers.len() as u64 * (now_us - turn.began_us);
        Some(turn)
    }

    /// Takes the end of an answer, which says where to go on if it was cut short.
    pub fn on_end(&mut self, cx: &Context, dag: &Dag, from: MemberId, more_from: Option<Position>) {
        if self.turn.as_ref().is_none_or(|turn| turn.peer != from) {
            return;
        }
        let Some(turn) = self.end_turn(cx.now_us()) else { return };
        let has_helped = turn.helped > 0;
        let next = more_from.filter(|it| *it >= dag.floor() && *it <= dag.top().next());
        let relayed = if next == Some(turn.from) { turn.relayed } else { MemberSet::EMPTY };
        self.peers[from.index()].more_from = next.map(|next| (next, relayed));
        if next.is_some() || (has_helped && more_from.is_some()) {
            self.ahead.insert(from);
        }
        if !has_helped {
            self.paused_until_us = cx.now_us() + cx.delta_us() / 2;
        }
    }
}
