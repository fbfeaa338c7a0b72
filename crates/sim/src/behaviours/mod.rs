//! Faulty members. Each runs the real member, and an adversary stands between that and the network.

mod both_ways;
mod chaos;
mod clone_enclave;
mod crash;
mod dangling;
mod decoy;
mod equivocate;
mod false_catch_up;
mod false_dealing;
mod flood;
mod forge;
mod junk_handovers;
mod just_in_time;
mod orphan;
mod replay;
mod restart;
mod short_answers;
mod silent_anchor;
mod slow;
mod starve;
mod stolen_key;
mod withhold;

use std::sync::Arc;

use rorqual_protocol::message::{Backing, Vote};
use rorqual_protocol::{Config, Member, Message, Rule, broadcast};
use rorqual_types::boundary::Response;
use rorqual_types::{Ballot, Broadcast, Committee, MemberId, MemberSet, Payload, Position, SignedVertex, Vertex};

use crate::disk::Disk;
use crate::host::VirtualEnclave;
use crate::{Random, Scenario};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    Crash,
    Withhold,
    Starve,
    JustInTime,
    SilentAnchor,
    Restart,
    Forge,
    Replay,
    Clone,
    StolenKey,
    Flood,
    FalseCatchUp,
    Orphan,
    Dangling,
    HideVotes,
    Equivocate,
    BothWays,
    Slow,
    FalseDealing,
    Decoy,
    ShortAnswers,
    JunkHandovers,
    Chaos,
}

impl Behaviour {
    pub const NAMES: [(&'static str, Self); 23] = [
        ("crash", Self::Crash),
        ("withhold", Self::Withhold),
        ("starve", Self::Starve),
        ("just-in-time", Self::JustInTime),
        ("silent-anchor", Self::SilentAnchor),
        ("restart", Self::Restart),
        ("forge", Self::Forge),
        ("replay", Self::Replay),
        ("clone", Self::Clone),
        ("stolen-key", Self::StolenKey),
        ("flood", Self::Flood),
        ("false-catch-up", Self::FalseCatchUp),
        ("orphan", Self::Orphan),
        ("dangling", Self::Dangling),
        ("hide-votes", Self::HideVotes),
        ("equivocate", Self::Equivocate),
        ("both-ways", Self::BothWays),
        ("slow", Self::Slow),
        ("false-dealing", Self::FalseDealing),
        ("decoy", Self::Decoy),
        ("short-answers", Self::ShortAnswers),
        ("junk-handovers", Self::JunkHandovers),
        ("chaos", Self::Chaos),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, it)| *it == self).expect("each has a name").0
    }

    pub fn needs_enclave(self) -> bool {
        matches!(self, Self::Restart | Self::Clone | Self::StolenKey | Self::BothWays | Self::FalseDealing)
    }

    pub(crate) fn tamper_with(self, config: &mut Config) {
        match self {
            Self::Forge => {
                config.coin_secrets.iter_mut().for_each(|secret| secret[31] ^= 1);
                config.without_rule = Some(Rule::NoFalseCoinShares);
            }
            // Or its member would take the second vertices for a loss of its own records, and stop.
            Self::Equivocate | Self::Chaos => config.without_rule = Some(Rule::NoVertexAfterLoss),
            _ => {}
        }
    }

    pub(crate) fn adversary(self) -> Box<dyn Adversary> {
        match self {
            Self::Crash => Box::new(crash::Crash),
            Self::Withhold => Box::new(withhold::Withhold { hides_votes: false }),
            Self::HideVotes => Box::new(withhold::Withhold { hides_votes: true }),
            Self::Equivocate => Box::new(equivocate::Equivocate),
            Self::BothWays => Box::new(both_ways::BothWays),
            Self::Slow => Box::new(slow::Slow),
            Self::FalseDealing => Box::new(false_dealing::FalseDealing),
            Self::Decoy => Box::<decoy::Decoy>::default(),
            Self::ShortAnswers => Box::new(short_answers::ShortAnswers),
            Self::JunkHandovers => Box::new(junk_handovers::JunkHandovers),
            Self::Chaos => Box::<chaos::Chaos>::default(),
            Self::Starve => Box::new(starve::Starve),
            Self::JustInTime => Box::new(just_in_time::JustInTime),
            Self::SilentAnchor => Box::new(silent_anchor::SilentAnchor),
            Self::Restart => Box::<restart::Restart>::default(),
            Self::Forge => Box::new(forge::Forge),
            Self::Replay => Box::<replay::Replay>::default(),
            Self::Clone => Box::<clone_enclave::CloneEnclave>::default(),
            Self::StolenKey => Box::new(stolen_key::StolenKey),
            Self::Flood => Box::new(flood::Flood),
            Self::FalseCatchUp => Box::<false_catch_up::FalseCatchUp>::default(),
            Self::Orphan => Box::new(orphan::Orphan),
            Self::Dangling => Box::<dangling::Dangling>::default(),
        }
    }
}

pub(crate) trait Adversary {
    /// Its member wants this sent.
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        context.send(to, message);
    }

    /// Returns whether its member gets the message.
    fn receive(&mut self, _context: &mut Context, _from: MemberId, _message: &Message) -> bool {
        true
    }

    /// Its enclave is about to give this answer. Only one that has broken the enclave changes it.
    fn answer_for_enclave(&mut self, _context: &mut Context, _response: &mut Response) {}

    /// Every Δ.
    fn tick(&mut self, _context: &mut Context) {}

    /// Its enclave has been replaced, and this is the old one, still alive.
    fn keep_enclave(&mut self, _retired: VirtualEnclave) {}
}

pub(crate) enum Command {
    Send { to: MemberSet, message: Box<Message>, after_us: u64 },
    Crash,
    ReplaceEnclave,
}

pub(crate) struct Context<'a> {
    pub scenario: &'a Scenario,
    pub config: &'a Config,
    pub member: &'a Member,
    pub enclave: &'a mut VirtualEnclave,
    pub disk: &'a Disk,
    pub random: &'a mut Random,
    pub now_us: u64,
    pub commands: Vec<Command>,
}

impl Context<'_> {
    fn committee(&self) -> &Committee {
        self.config.chain.committee()
    }

    fn others(&self) -> MemberSet {
        self.committee().everyone().without(self.config.me)
    }

    fn correct(&self) -> MemberSet {
        self.committee().everyone() - self.scenario.faulty
    }

    /// The faulty members and the first correct one, which they all pick.
    fn accomplices_and_one(&self) -> MemberSet {
        self.scenario.faulty | self.correct().iter().take(1).collect()
    }

    /// The faulty members, and the first of these that make a quorum with them.
    fn bare_quorum(&self, correct: impl Iterator<Item = MemberId>) -> MemberSet {
        let grow =
            |chosen: MemberSet, member| if self.committee().is_quorum(chosen) { chosen } else { chosen.with(member) };
        correct.fold(self.scenario.faulty, grow)
    }

    /// Every second member, to show another face to.
    fn odd_half(&self) -> MemberSet {
        self.others().filter(|member| member.0 % 2 == 1)
    }

    fn send(&mut self, to: MemberSet, message: Message) {
        self.send_after(0, to, message);
    }

    fn send_after(&mut self, after_us: u64, to: MemberSet, message: Message) {
        let messages = match message {
            Message::Vertex(own) if self.scenario.design.broadcast == Broadcast::Avid => {
                broadcast::offer(self.config, own.vertex.clone(), own.payload.clone(), to).messages
            }
            message => vec![(to, message)],
        };
        let send = |(to, message)| Command::Send { to, message: Box::new(message), after_us };
        self.commands.extend(messages.into_iter().map(send));
    }

    /// Sends it, unless it would help a correct member to a faulty one's vertex.
    fn send_unhelpfully(&mut self, to: MemberSet, message: Message) {
        let author = match &message {
            Message::Vertex(_) => None,
            Message::VoteCertificate(certificate) => Some(certificate.statement.slot.author),
            message => message.carried().map(|slot| slot.author),
        };
        let is_hidden = author.is_some_and(|author| self.scenario.faulty.contains(author));
        self.send(if is_hidden { to & self.scenario.faulty } else { to }, message);
    }

    /// `None` if the enclave refuses.
    fn sign(&self, enclave: &mut VirtualEnclave, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        enclave.sign(&self.config.chain, self.now_us, vertex, payload)
    }

    /// By its own, unbroken enclave if it has one, which then signs nothing up to that slot for its member.
    fn seal(&mut self, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        if !self.config.has_enclave {
            return Some(self.sign_with_host_key(vertex, payload));
        }
        self.enclave.sign(&self.config.chain, self.now_us, vertex, payload)
    }

    /// A vertex of its own with these parents, all of which its member holds.
    fn vertex_on(&self, below: Position, parents: MemberSet) -> Vertex {
        let digests = parents.iter().filter_map(|author| self.member.digest(below.of(author)));
        Vertex {
            slot: below.next().of(self.config.me),
            timestamp_ms: 0,
            parents,
            parents_digest: Vertex::digest_parents(digests),
            links: Vec::new(),
            attachment: Vec::new(),
        }
    }

    fn held(&self, position: Position) -> MemberSet {
        self.committee().everyone().filter(|author| self.member.digest(position.of(author)).is_some())
    }

    fn sign_with_host_key(&self, vertex: Vertex, payload: Payload) -> Arc<SignedVertex> {
        broadcast::offer(self.config, vertex, payload, MemberSet::EMPTY).vertex
    }

    /// Whatever it has voted for before. Under Bracha it goes as far as it can.
    fn vote_for(&self, ballot: Ballot) -> Message {
        let backing = match self.scenario.design.broadcast {
            Broadcast::Bracha => Backing::Delivered,
            _ => Backing::Signed(self.config.signer.sign(&self.config.chain.message(&ballot))),
        };
        Message::Votes(vec![Vote { ballot, backing }])
    }

    /// With its enclave's key if it has one. That breaks the enclave only if another vertex for the slot is seen.
    fn sign_with_own_key(&self, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        if !self.config.has_enclave {
            return Some(self.sign_with_host_key(vertex, payload));
        }
        self.sign(&mut VirtualEnclave::from_seed(&self.config.chain, self.enclave.seed), vertex, payload)
    }

    /// Transactions that no client sent.
    fn junk(&mut self) -> Payload {
        Payload::from_transactions([rand::Rng::random::<[u8; 16]>(self.random)]).expect("16 bytes are a transaction")
    }
}
