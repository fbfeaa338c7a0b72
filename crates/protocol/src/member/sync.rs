//! Fetching all the vertices that a peer holds and this member lacks, from one peer at a time.

use std::collections::BTreeMap;

use rorqual_types::{MemberId, MemberSet, Position, Slot};

use super::Member;
use super::pull::DEEP_GAP_ROUNDS;
use crate::message::MAX_LIST;
use crate::{Branch, Message, Rule};

const TIMEOUT_DELTAS: u64 = 6;
/// An answer that is still arriving gets this many more timeouts. To ask again would fill a slow link with repeats.
const MAX_EXTENSIONS: u32 = 4;

/// One request, until its answer ends.
struct Turn {
    peer: MemberId,
    /// The first round asked for, and the authors of it that this peer has relayed in this turn and those just before.
    from: Position,
    relayed: MemberSet,
    began_us: u64,
    due_us: u64,
    /// How many vertices from that peer have entered the DAG: so far, and when `due_us` was set.
    helped: u64,
    helped_by_due: u64,
    extensions: u32,
}

#[derive(Clone, Default)]
struct Peer {
    /// After a turn, others go first for n times as long. So faulty peers cannot take most of the time.
    rests_until_us: u64,
    /// Where its last answer was cut short, and what it has relayed of that round. A large vertex that cannot be
    /// parked would otherwise fill every answer.
    more_from: Option<(Position, MemberSet)>,
    /// This member's output when that peer last reported a later one.
    trailed_at: Option<Position>,
}

pub(super) struct Syncer {
    /// Peers that seem to hold vertices that this member lacks.
    ahead: MemberSet,
    turn: Option<Turn>,
    peers: Vec<Peer>,
    /// After an answer that brought nothing, or a peer that only claims to be ahead would be asked without end.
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
        if let Some(turn) = self.turn.as_mut().filter(|turn| (turn.peer, turn.from) == (peer, slot.position)) {
            turn.relayed.insert(slot.author);
        }
    }

    /// For a vertex that this peer has relayed, as it enters the DAG.
    pub fn note_help(&mut self, peer: MemberId) {
        self.turn.iter_mut().filter(|turn| turn.peer == peer).for_each(|turn| turn.helped += 1);
    }

    /// Whether an answer is bringing more than a few rounds.
    pub fn is_filling_gap(&self) -> bool {
        self.turn.as_ref().is_some_and(|turn| turn.helped > DEEP_GAP_ROUNDS * self.peers.len() as u64)
    }

    fn end_turn(&mut self, now_us: u64) -> Option<Turn> {
        let turn = self.turn.take()?;
        self.peers[turn.peer.index()].rests_until_us = now_us + self.peers.len() as u64 * (now_us - turn.began_us);
        Some(turn)
    }
}

impl Member {
    /// A status names only each author's latest vertex, so it can hide the vote that a peer has committed on.
    pub(super) fn compare_output(&mut self, from: MemberId, output: Position) {
        let trailing = Some(self.orderer.output()).filter(|own| *own < output);
        let before = std::mem::replace(&mut self.syncer.peers[from.index()].trailed_at, trailing);
        if trailing.is_some() && trailing == before && self.config.obeys(Rule::PullOnReceipt) {
            self.step.took(Branch::SyncedAfterTrailing);
            self.syncer.ahead.insert(from);
        }
    }

    pub(super) fn poll_sync(&mut self) {
        if self.catch_up.is_fetching() {
            self.syncer.turn = None;
            return;
        }
        self.time_turn();
        let among = self.syncer.ahead & self.connected;
        if let Some(peer) = among.iter().min_by_key(|peer| self.syncer.peers[peer.index()].rests_until_us)
            && self.syncer.turn.is_none()
            && self.is_due(self.syncer.paused_until_us)
        {
            self.begin_turn(peer);
        }
    }

    fn time_turn(&mut self) {
        let now_us = self.now.monotonic_us;
        let next_us = self.after_deltas(TIMEOUT_DELTAS);
        let Some(turn) = &mut self.syncer.turn else { return };
        if turn.due_us <= now_us && turn.extensions < MAX_EXTENSIONS && turn.helped_by_due < turn.helped {
            turn.due_us = next_us;
            turn.helped_by_due = turn.helped;
            turn.extensions += 1;
        }
        let peer = turn.peer;
        let due_us = turn.due_us;
        if !self.connected.contains(peer) || self.is_due(due_us) {
            self.step.took(Branch::SyncTimedOut);
            self.syncer.end_turn(now_us);
        }
    }

    fn begin_turn(&mut self, peer: MemberId) {
        let more_from = self.syncer.peers[peer.index()].more_from.take().filter(|(from, _)| *from >= self.dag.floor());
        let (from, relayed) = more_from.unwrap_or((self.dag.floor(), MemberSet::EMPTY));
        let mut held: BTreeMap<_, _> = self.dag.rounds(from..).take(MAX_LIST).collect();
        for slot in self.parking.slots_from(from).chain(relayed.iter().map(|author| from.of(author))) {
            held.entry(slot.position).or_default().insert(slot.author);
        }
        self.step.reply(peer, Message::Sync { from, held: held.into_iter().take(MAX_LIST).collect() });
        let began_us = self.now.monotonic_us;
        let due_us = self.after_deltas(TIMEOUT_DELTAS);
        self.wake_at(due_us);
        self.syncer.ahead.remove(peer);
        self.syncer.turn =
            Some(Turn { peer, from, relayed, began_us, due_us, helped: 0, helped_by_due: 0, extensions: 0 });
    }

    pub(super) fn on_sync_end(&mut self, from: MemberId, more_from: Option<Position>) {
        if self.syncer.turn.as_ref().is_none_or(|turn| turn.peer != from) {
            return;
        }
        let Some(turn) = self.syncer.end_turn(self.now.monotonic_us) else { return };
        let has_helped = turn.helped > 0;
        let next = more_from.filter(|it| *it >= self.dag.floor() && *it <= self.dag.top().next());
        let relayed = if next == Some(turn.from) { turn.relayed } else { MemberSet::EMPTY };
        self.syncer.peers[from.index()].more_from = next.map(|next| (next, relayed));
        if next.is_some() || (has_helped && more_from.is_some()) {
            self.syncer.ahead.insert(from);
        }
        if !has_helped {
            self.syncer.paused_until_us = self.now.monotonic_us + self.config.delta_us() / 2;
        }
    }
}
