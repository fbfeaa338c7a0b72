//! Gives an adversary its member's state, and the moves that several behaviours share.

use std::sync::Arc;

use rorqual_protocol::message::{Backing, Vote};
use rorqual_protocol::{Config, Member, Message, host_broadcast};
use rorqual_types::crypto::{Signature, Statement};
use rorqual_types::{Ballot, Broadcast, Committee, MemberId, MemberSet, Payload, Position, SignedVertex, Vertex};

use crate::machine::{Disk, VirtualEnclave};
use crate::random::Random;
use crate::scenario::Scenario;

/// A command is what an adversary asks the world to do for it.
pub(crate) enum Command {
    Send { to: MemberSet, message: Box<Message>, after_us: u64 },
    Crash,
    ReplaceEnclave,
}

/// A context lasts for one call to an adversary. It names members by their numbers in the member's era.
pub(crate) struct Context<'a> {
    pub scenario: &'a Scenario,
    pub config: &'a Config,
    pub member: &'a Member,
    pub enclave: &'a mut VirtualEnclave,
    pub disk: &'a Disk,
    pub random: &'a mut Random,
    pub now_us: u64,
    /// The world carries these out, in order, when the call returns.
    pub commands: Vec<Command>,
}

impl Context<'_> {
    pub fn committee(&self) -> &Committee {
        self.config.chain.committee()
    }

    pub fn others(&self) -> MemberSet {
        self.committee().everyone().without(self.config.me)
    }

    /// Returns whether a message could show the member a vertex that its adversary has signed in its name. The member
    /// would take that for a loss of its own records, and stop.
    pub fn would_alarm_member(&self, message: &Message) -> bool {
        let me = self.config.me;
        match message {
            Message::Status(status) => status.frontier[me.index()] > self.member.proposed(),
            Message::EarlierOffer(_) => true,
            _ => message.carried().is_some_and(|slot| slot.author == me),
        }
    }

    pub fn correct(&self) -> MemberSet {
        self.committee().everyone() - self.scenario.faulty
    }

    /// Returns the faulty members and the first correct one, which they all pick.
    pub fn accomplices_and_one(&self) -> MemberSet {
        self.scenario.faulty | self.correct().iter().take(1).collect()
    }

    /// Returns the faulty members, and the first of these that make a quorum with them.
    pub fn bare_quorum(&self, correct: impl Iterator<Item = MemberId>) -> MemberSet {
        let grow =
            |chosen: MemberSet, member| if self.committee().is_quorum(chosen) { chosen } else { chosen.with(member) };
        correct.fold(self.scenario.faulty, grow)
    }

    /// Returns every second member, for an adversary that shows each half something else.
    pub fn odd_half(&self) -> MemberSet {
        self.others().filter(|member| member.0 % 2 == 1)
    }

    pub fn send(&mut self, to: MemberSet, message: Message) {
        self.send_after(0, to, message);
    }

    /// Sends a message after a delay. Under AVID, a vertex goes out as its chunks.
    pub fn send_after(&mut self, after_us: u64, to: MemberSet, message: Message) {
        let messages = match message {
            Message::Vertex(own) if self.scenario.design.broadcast == Broadcast::Avid => {
                host_broadcast::offer(self.config, own.vertex.clone(), own.payload.clone(), to).messages
            }
            message => vec![(to, message)],
        };
        let send = |(to, message)| Command::Send { to, message: Box::new(message), after_us };
        self.commands.extend(messages.into_iter().map(send));
    }

    /// Sends a message, but to no correct member if it would help that one get a faulty member's vertex.
    pub fn send_unhelpfully(&mut self, to: MemberSet, message: Message) {
        let author = match &message {
            Message::Vertex(_) => None,
            Message::VoteCertificate(certificate) => Some(certificate.statement.slot.author),
            message => message.carried().map(|slot| slot.author),
        };
        let is_hidden = author.is_some_and(|author| self.scenario.faulty.contains(author));
        self.send(if is_hidden { to & self.scenario.faulty } else { to }, message);
    }

    /// Has this enclave sign a vertex. Returns `None` if it refuses.
    pub fn sign(&self, enclave: &mut VirtualEnclave, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        enclave.sign(&self.config.chain, self.now_us, vertex, payload)
    }

    /// Signs a vertex as the member would. If that is by its unbroken enclave, the enclave then signs nothing up to
    /// that slot for the member.
    pub fn sign_as_member(&mut self, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        if !self.config.has_enclave {
            return Some(self.sign_with_host_key(vertex, payload));
        }
        self.enclave.sign(&self.config.chain, self.now_us, vertex, payload)
    }

    /// Returns a vertex of the member's own with these parents, all of which the member holds.
    pub fn vertex_on(&self, below: Position, parents: MemberSet) -> Vertex {
        let digests = parents.iter().filter_map(|author| self.member.digest(below.of(author)));
        Vertex {
            slot: below.next().of(self.config.me),
            timestamp_ms: 0,
            parents,
            parents_digest: Vertex::digest_parents(digests),
            weak_edges: Vec::new(),
            attachment: Vec::new(),
        }
    }

    /// Returns the authors whose vertices of this round the member holds.
    pub fn held(&self, position: Position) -> MemberSet {
        self.committee().everyone().filter(|author| self.member.digest(position.of(author)).is_some())
    }

    pub fn sign_as_host(&self, statement: &impl Statement) -> Signature {
        self.config.signer.sign(&self.config.chain.message(statement))
    }

    pub fn sign_with_host_key(&self, vertex: Vertex, payload: Payload) -> Arc<SignedVertex> {
        host_broadcast::offer(self.config, vertex, payload, MemberSet::EMPTY).vertex
    }

    /// Returns a vote for this ballot, whatever the member has voted for before. Under Bracha it is the last step's
    /// vote.
    pub fn vote_for(&self, ballot: Ballot) -> Message {
        let backing = match self.scenario.design.broadcast {
            Broadcast::Bracha => Backing::Delivered,
            _ => Backing::Signed(self.sign_as_host(&ballot)),
        };
        Message::Votes(vec![Vote { ballot, backing }])
    }

    /// Signs with a copy of the enclave's key, or with the host's key if there is no enclave. That shows the enclave to
    /// be broken only if another vertex for the slot is seen.
    pub fn sign_with_own_key(&self, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        if !self.config.has_enclave {
            return Some(self.sign_with_host_key(vertex, payload));
        }
        self.sign(&mut VirtualEnclave::from_seed(&self.config.chain, self.enclave.seed), vertex, payload)
    }

    /// Returns a transaction that no client sent.
    pub fn junk(&mut self) -> Payload {
        Payload::from_transactions([rand::Rng::random::<[u8; 16]>(self.random)]).expect("16 bytes are a transaction")
    }
}
