//! Lets each part be tested alone, as member 0 of four. The parts take checked input, so signatures need not be valid.

use std::sync::Arc;

use rorqual_types::boundary::{KeyClaim, Mode, Platform};
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::crypto::{Curve25519, Identity, Scheme, Signature};
use rorqual_types::{
    Broadcast, Chain, Digest, Endorsement, Genesis, Header, MemberId, MemberSet, Payload, Position, Setting,
    SignedHeader, SignedVertex, Slot, Term, TransactionId, Vertex,
};

use crate::context::Context;
use crate::finality::Finality;
use crate::keys::Keys;
use crate::message::Status;
use crate::opening_proof::{Opening, OpeningProof};
use crate::ordering::{OrderedRound, Ordering};
use crate::record::CommitRecord;
use crate::{Action, Archive, Config, Message, Now, Record};

pub const ME: MemberId = MemberId(0);
pub const SIGNATURE: Signature = Signature([0; 64]);

pub fn members(numbers: &[u16]) -> MemberSet {
    numbers.iter().copied().map(MemberId).collect()
}

/// Member 0 has links to all the others.
pub fn context(broadcast: Broadcast) -> Context {
    let mut genesis: Genesis = crate::consensus::tests::chain(4, 8).genesis().clone();
    genesis.set(Setting::Broadcast(broadcast));
    genesis.set(Setting::AllowSoftwareEnclaves);
    let chain = Arc::new(Chain::new(genesis, &Curve25519).unwrap());
    let mut cx = Context::new(Config::new(chain, ME, Curve25519.signer(&[0; 32]).into()), Now::default());
    cx.set_connected(cx.others());
    cx
}

pub fn wait_deltas(cx: &mut Context, deltas: u64) {
    cx.begin_poll(Now { monotonic_us: cx.after_deltas(deltas), unix_ms: 0 });
}

/// What a part has asked for since the last look.
pub struct Effects {
    pub at_once: Vec<Action>,
    pub records: Vec<Record>,
    pub once_stored: Vec<Action>,
}

pub fn effects(cx: &mut Context) -> Effects {
    let step = cx.take_step();
    Effects { at_once: step.actions, records: step.write.records, once_stored: step.write.then }
}

pub fn messages(actions: &[Action]) -> Vec<(MemberSet, Message)> {
    let sent = |action: &Action| match action {
        Action::Send { to, message } => Some((*to, message.clone())),
        _ => None,
    };
    actions.iter().filter_map(sent).collect()
}

pub fn status(wish: Term) -> Status {
    let start = Position::default();
    Status { wish, frontier: vec![start; 4], output: start, certified_commits: 0, certified_checkpoint: start }
}

pub fn enclave_of(member: MemberId) -> Identity {
    Curve25519.signer(&[100 + member.0 as u8; 32]).identity()
}

pub fn claim(member: MemberId, term: Term) -> KeyClaim {
    KeyClaim { member, term, mode: Mode::Enclave { platform: Platform::Software, identity: enclave_of(member) } }
}

/// Every member has a certified enclave in term 0.
pub fn certified_keys(cx: &mut Context) -> Keys {
    let mut keys = Keys::new(cx);
    keys.attach_enclave(Platform::Software, enclave_of(ME));
    for member in (0..4).map(MemberId) {
        let certificate = Certificate { statement: claim(member, 0), signatures: Vec::new() };
        keys.on_key_certificate(cx, &Finality::new(4), Arc::new(certificate));
    }
    effects(cx);
    keys
}

pub fn header(vertex: &Vertex, payload: &Payload) -> SignedHeader {
    let slot = vertex.slot;
    let digest = Vertex::digest_body(vertex.body(payload).chunks());
    let header = Header { slot, digest, body_bytes: 0, shares_root: Digest::default(), delay: None };
    SignedHeader { header, key: enclave_of(slot.author).signing, signature: SIGNATURE }
}

/// Returns a vertex of term 0 that its author's enclave has signed, with one transaction.
pub fn signed(author: u16, parents: &[Arc<SignedVertex>], transaction: &str) -> Arc<SignedVertex> {
    let position = parents.first().map_or(Position::new(0, 1), |parent| parent.slot().position.next());
    let authors = parents.iter().map(|parent| parent.slot().author).collect();
    let mut vertex = crate::consensus::tests::vertex(position.of(MemberId(author)), authors, []);
    vertex.parents_digest = Vertex::digest_parents(parents.iter().map(|parent| parent.endorsement.digest()));
    let payload = Payload::from_transactions([transaction]).unwrap();
    Arc::new(SignedVertex { endorsement: Endorsement::Enclave(header(&vertex, &payload)), vertex, payload })
}

/// Returns whole rounds from the first on. Each vertex has all of the round below as parents.
pub fn full_rounds(count: u64, transaction: impl Fn(u64, u16) -> String) -> Vec<Vec<Arc<SignedVertex>>> {
    let mut rounds: Vec<Vec<_>> = Vec::new();
    for round in 1..=count {
        let below = rounds.last().cloned().unwrap_or_default();
        rounds.push((0..4).map(|author| signed(author, &below, &transaction(round, author))).collect());
    }
    rounds
}

pub fn distinct(round: u64, author: u16) -> String {
    format!("{round}.{author}")
}

pub fn insert<'a>(cx: &Context, ordering: &mut Ordering, vertices: impl IntoIterator<Item = &'a Arc<SignedVertex>>) {
    for vertex in vertices {
        assert!(ordering.insert(cx.chain(), vertex, vertex.payload.ids().into()));
    }
}

/// Orders this many whole rounds. All but the first and the last make a commit.
pub fn ordered(cx: &Context, rounds: u64) -> (Ordering, Vec<OrderedRound>) {
    let mut ordering = Ordering::new(cx);
    insert(cx, &mut ordering, full_rounds(rounds, distinct).iter().flatten());
    let output = std::iter::from_fn(|| ordering.next_round(cx)).collect();
    (ordering, output)
}

/// An archive that has only the headers and ids of its commits.
pub struct Commits(pub Vec<CommitRecord>);

impl Commits {
    pub fn of(rounds: Vec<OrderedRound>) -> Self {
        Self(rounds.into_iter().flat_map(|round| round.commits).collect())
    }
}

impl Archive for Commits {
    fn slots(&self, _: Position, _: usize) -> Vec<Slot> {
        Vec::new()
    }

    fn vertex(&self, _: Slot) -> Option<Arc<SignedVertex>> {
        None
    }

    fn first_commit(&self) -> u64 {
        0
    }

    fn header(&self, commit: u64) -> Option<CommitHeader> {
        self.0.get(commit as usize).map(|commit| commit.header)
    }

    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>> {
        self.0.get(commit as usize).map(|commit| commit.ids.clone())
    }

    fn transactions(&self, _: u64) -> Option<Payload> {
        None
    }

    fn next_certificate(&self, _: u64) -> Option<Certificate<Tip>> {
        None
    }

    fn opening(&self, _: u64) -> Option<Arc<Opening>> {
        None
    }

    fn opening_proof(&self, _: u64) -> Option<Arc<OpeningProof>> {
        None
    }
}
