//! Draws the fields of messages. Most are near the truth, since a member looks no further at one that is far off.

use rand::Rng;
use rorqual_protocol::Archive;
use rorqual_types::commit::Tip;
use rorqual_types::envelope::MARKER;
use rorqual_types::limits::{MAX_ROUND, MAX_TERM, MAX_WEAK_EDGES};
use rorqual_types::{Ballot, Broadcast, Digest, Edge, MemberId, MemberSet, Payload, Position, Slot, Term, Vertex};

use crate::behaviours::Context;
use crate::random::pick;

impl Context<'_> {
    fn near(&mut self, truth: u64, most: u64) -> u64 {
        let reach = pick(self.random, &[0, 1, 1, 3, 3, 70, 300, most]);
        self.random.random_range(truth.saturating_sub(reach)..=truth.saturating_add(reach).min(most))
    }

    pub(super) fn any_term(&mut self) -> Term {
        let term = self.member.output().term;
        pick(self.random, &[term, term, term, term, term + 1, term + 1, term + 2, term.saturating_sub(1), MAX_TERM])
    }

    pub(super) fn any_position(&mut self) -> Position {
        let term = self.any_term();
        let output = self.member.output();
        Position::new(term, self.near(if term == output.term { output.round + 2 } else { 1 }, MAX_ROUND).max(1))
    }

    pub(super) fn any_member(&mut self) -> MemberId {
        MemberId(self.random.random_range(0..self.config.chain.committee().size() as u16))
    }

    pub(super) fn any_members(&mut self) -> MemberSet {
        self.committee().everyone().filter(|_| self.random.random())
    }

    pub(super) fn any_slot(&mut self) -> Slot {
        self.any_position().of(self.any_member())
    }

    pub(super) fn any_commit(&mut self) -> u64 {
        let truth = pick(self.random, &[self.disk.commit_count(), self.disk.commit_count() / 2]);
        self.near(truth, u64::MAX)
    }

    /// Returns a short list, or now and then one as long as a message may hold.
    pub(super) fn any_list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        let length = if self.random.random_ratio(1, 40) { MAX_WEAK_EDGES } else { self.random.random_range(0..4) };
        (0..length).map(|_| item(self)).collect()
    }

    pub(super) fn any_digest(&mut self, truth: Option<Digest>) -> Digest {
        truth.filter(|_| self.random.random_ratio(3, 4)).unwrap_or_else(|| Digest(self.random.random()))
    }

    pub(super) fn any_tip(&mut self) -> Tip {
        let commits = self.any_commit();
        let truth = commits.checked_sub(1).and_then(|index| self.disk.header(index)).map(|header| header.digest());
        Tip { commits, digest: self.any_digest(truth) }
    }

    pub(super) fn any_ballot(&mut self, slot: Slot) -> Ballot {
        let commitment = (self.scenario.design.broadcast == Broadcast::Avid).then(|| self.any_digest(None));
        Ballot { slot, digest: self.any_digest(self.member.digest(slot)), commitment }
    }

    /// Returns no transaction, junk, or an invalid envelope. That needs members that can open it, as a valid one does.
    pub(super) fn any_payload(&mut self) -> Payload {
        match self.random.random_range(0..3) {
            0 => Payload::default(),
            1 if self.scenario.seals_one_in.is_some() => {
                let envelope = [&MARKER[..], &self.random.random::<[u8; 32]>(), &[7; 24]].concat();
                Payload::from_transactions([envelope]).expect("it is a transaction")
            }
            _ => self.junk(),
        }
    }

    /// Returns a vertex whose parents are often real, and may leave out its author's last.
    pub(super) fn any_vertex(&mut self, position: Position) -> Vertex {
        let below = position.previous();
        let held = self.held(below);
        let choices = [held, held, held.without(self.config.me), self.committee().everyone(), self.any_members()];
        let parents = if below.round == 0 { MemberSet::EMPTY } else { pick(self.random, &choices) };
        let edge = |context: &mut Self| {
            let slot = context.any_slot();
            Edge { slot, digest: context.any_digest(context.member.digest(slot)) }
        };
        let mut weak_edges = if self.random.random() { self.any_list(edge) } else { Vec::new() };
        weak_edges.retain(|edge| edge.slot.position < below);
        let length = pick(self.random, &[0, 0, 16, 48]);
        let attachment = (0..length).map(|_| self.random.random()).collect();
        let timestamp_ms = pick(self.random, &[0, u64::MAX]);
        Vertex { weak_edges, attachment, timestamp_ms, ..self.vertex_on(below, parents) }
    }
}
