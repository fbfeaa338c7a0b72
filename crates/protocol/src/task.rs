//! Work that reads the store, codes a vertex or checks evidence, and so runs off the protocol's task.

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::erasure::{self, Coder, Share};
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{
    Chain, MemberId, MemberSet, Payload, Position, Seal, SignedHeader, SignedVertex, Slot, TransactionId,
};

use crate::message::{Chunk, Echo, MAX_LIST};
use crate::opening_proof::{OpeningProof, sign_stored};
use crate::record::{Opening, Proposal};
use crate::scan::{Scan, Search};
use crate::{Checked, Config, Message, broadcast, evidence};

/// An answer of vertices ends with the one that passes this size.
const MAX_ANSWER_BYTES: usize = 8 << 20;
/// A range is asked for again as each part comes, so its parts can be small enough for a slow link.
const MAX_RANGE_BYTES: usize = 1 << 20;
const MAX_ANSWER_VERTICES: usize = 2048;
const MAX_SEARCHED_SLOTS: usize = 65_536;
/// An answer of headers ends at the first certificate from the usual length on.
pub(crate) const USUAL_HEADERS: usize = 2048;
pub(crate) const MAX_HEADERS: usize = 32_768;

/// Every member answers a request for openings, so each answer is small, unless one commit is not.
const USUAL_OPENINGS_BYTES: usize = 1 << 20;

/// Reads what [`crate::Record`]s have stored. `None` is "not here".
pub trait Archive {
    /// The first `limit` slots with a stored vertex from a position on, in ascending order.
    fn slots(&self, from: Position, limit: usize) -> Vec<Slot>;
    fn vertex(&self, slot: Slot) -> Option<Arc<SignedVertex>>;
    /// The first commit whose transactions are kept.
    fn first_commit(&self) -> u64;
    fn header(&self, commit: u64) -> Option<CommitHeader>;
    fn ids(&self, commit: u64) -> Option<Vec<TransactionId>>;
    fn transactions(&self, commit: u64) -> Option<Payload>;
    /// The first certificate that covers this commit.
    fn next_certificate(&self, commit: u64) -> Option<Certificate<Tip>>;
    fn opening(&self, commit: u64) -> Option<Arc<Opening>>;
    fn opening_proof(&self, commit: u64) -> Option<Arc<OpeningProof>>;

    /// The certificate of the tip that ends with exactly this commit.
    fn certificate(&self, commit: u64) -> Option<Certificate<Tip>> {
        self.next_certificate(commit).filter(|certificate| certificate.statement.commits == commit + 1)
    }
}

#[derive(Clone, Debug)]
pub struct Task(pub(crate) Work);

#[derive(Clone, Debug)]
pub(crate) enum Work {
    /// `vertex` is given while it is at hand, which it must be until it is stored.
    Share {
        slot: Slot,
        vertex: Option<Arc<SignedVertex>>,
        to: MemberSet,
    },
    Rebuild {
        header: SignedHeader,
        shares: Vec<(MemberId, Share)>,
    },
    Answer {
        to: MemberId,
        request: Message,
    },
    /// Signs a stored proposal with the host's key. `ids` are those of its payload.
    Offer {
        proposal: Arc<Proposal>,
        ids: Arc<[TransactionId]>,
        to: MemberSet,
    },
    Decode(Vec<Chunk>),
    Scan(Search),
    Vouch {
        to: MemberId,
        commits: Range<u64>,
    },
    /// `to` is `None` for this member itself, which needs no voucher where it has a proof.
    SignOpenings {
        to: Option<MemberId>,
        commits: Range<u64>,
    },
    /// `owner` is `None` for this member's own key.
    Judge {
        owner: Option<MemberId>,
        echo: Box<Echo>,
        evidence: Vec<u8>,
        unix_ms: u64,
    },
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Send {
        to: MemberSet,
        message: Message,
    },
    /// What was rebuilt, signed or judged. Hand it to the member as an [`crate::Event::Message`].
    Made(Checked),
    /// Hand it to the member as an [`crate::Event::Scanned`].
    Scanned(Scan),
}

impl Task {
    /// The peer that asked for this work, if one did, so that the driver can bound each peer's part.
    pub fn requester(&self) -> Option<MemberId> {
        match self.0 {
            Work::Answer { to, .. } | Work::Vouch { to, .. } => Some(to),
            Work::Judge { owner: peer, .. } | Work::SignOpenings { to: peer, .. } => peer,
            _ => None,
        }
    }

    /// The author of the vertex that it decodes. A faulty one can make that dear.
    pub fn decodes_for(&self) -> Option<MemberId> {
        match &self.0 {
            Work::Decode(chunks) => Some(chunks.first()?.offer.ballot.slot.author),
            _ => None,
        }
    }

    /// Then all that was stored before it must be durable.
    pub(crate) fn signs(&self) -> bool {
        matches!(self.0, Work::Offer { .. })
    }

    /// `coder` is working memory, worth keeping from one task to the next.
    pub fn run(self, config: &Config, archive: &dyn Archive, coder: &mut Coder) -> Vec<Outcome> {
        let chain = &config.chain;
        let me = config.me;
        let relayed = |vertex: Option<SignedVertex>| {
            let checked = vertex.and_then(|vertex| Checked::new(chain, me, Message::Relay(Arc::new(vertex))).ok());
            Vec::from_iter(checked.map(Outcome::Made))
        };
        match self.0 {
            Work::Share { slot, vertex, to } => {
                let message = vertex.or_else(|| archive.vertex(slot)).and_then(|vertex| {
                    let Seal::Enclave(header) = vertex.seal else { return broadcast::proof(&vertex.seal) };
                    Some(Message::share(header, coder.share(chain.committee(), &vertex.body().contiguous(), me)?))
                });
                Vec::from_iter(message.map(|message| Outcome::Send { to, message }))
            }
            Work::Rebuild { header, shares } => relayed(rebuild(chain, header, &shares)),
            Work::Decode(chunks) => relayed(broadcast::rebuild(chain, &chunks)),
            Work::Scan(search) => vec![Outcome::Scanned(search.run(chain, archive))],
            Work::Vouch { to, commits } => {
                vec![Outcome::Send { to: MemberSet::only(to), message: openings(archive, commits) }]
            }
            Work::SignOpenings { to: Some(to), commits } => {
                let message = sign_stored(config, archive, commits, |_| false);
                vec![Outcome::Send { to: MemberSet::only(to), message }]
            }
            Work::SignOpenings { to: None, commits } => {
                let message = sign_stored(config, archive, commits, |commit| archive.opening_proof(commit).is_some());
                vec![Outcome::Made(Checked { from: me, message, ids: None, verdict: None })]
            }
            Work::Offer { proposal, ids, to } => offer(config, &proposal, &ids, to),
            Work::Judge { echo, evidence, unix_ms, .. } => {
                let verdict = Some(evidence::judge(chain, &echo.claim, &evidence, unix_ms));
                let message = Message::Key { echo: *echo, evidence: Vec::new() };
                vec![Outcome::Made(Checked { from: echo.signer, message, ids: None, verdict })]
            }
            Work::Answer { to, request } => {
                let to = MemberSet::only(to);
                answer(archive, request).into_iter().map(|message| Outcome::Send { to, message }).collect()
            }
        }
    }
}

fn rebuild(chain: &Chain, header: SignedHeader, shares: &[(MemberId, Share)]) -> Option<SignedVertex> {
    let body = erasure::rebuild(chain.committee(), &header.header, shares)?;
    SignedVertex::from_body(Seal::Enclave(header), body.into()).ok()
}

fn offer(config: &Config, proposal: &Proposal, ids: &Arc<[TransactionId]>, to: MemberSet) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    for (vertex, payload) in proposal.parts() {
        let ids = (!payload.is_empty()).then(|| Arc::clone(ids));
        let offered = broadcast::offer(config, vertex.clone(), payload, to);
        let own = Checked { from: config.me, message: Message::Vertex(offered.vertex), ids, verdict: None };
        outcomes.push(Outcome::Made(own));
        outcomes.extend(offered.messages.into_iter().map(|(to, message)| Outcome::Send { to, message }));
    }
    outcomes
}

fn answer(archive: &dyn Archive, request: Message) -> Vec<Message> {
    match request {
        Message::Request(slots) => read(archive, &slots, MAX_ANSWER_BYTES).0.into_iter().map(Message::Relay).collect(),
        Message::VotesRequest(slots) => read(archive, &slots, MAX_ANSWER_BYTES)
            .0
            .iter()
            .filter_map(|vertex| broadcast::proof(&vertex.seal))
            .collect(),
        Message::Sync { from, held } => {
            let mut slots = archive.slots(from, MAX_SEARCHED_SLOTS);
            let cut = slots.last().filter(|_| slots.len() == MAX_SEARCHED_SLOTS).map(|slot| slot.position);
            slots.retain(|slot| {
                let row = held.binary_search_by_key(&slot.position, |(position, _)| *position);
                !row.is_ok_and(|row| held[row].1.contains(slot.author))
            });
            let (vertices, unsent) = read(archive, &slots, MAX_RANGE_BYTES);
            vertices.into_iter().map(Message::Relay).chain([Message::SyncEnd { more_from: unsent.or(cut) }]).collect()
        }
        Message::HeadersRequest { from, until } => {
            vec![headers(archive, from, until).unwrap_or_else(|| pruned(archive))]
        }
        Message::CommitsRequest { from, until, ids_only } => {
            vec![commits(archive, from, until, ids_only).unwrap_or_else(|| pruned(archive))]
        }
        _ => Vec::new(),
    }
}

/// Also says where it stopped, if it did so early.
fn read(archive: &dyn Archive, slots: &[Slot], most_bytes: usize) -> (Vec<Arc<SignedVertex>>, Option<Position>) {
    let mut vertices = Vec::new();
    let mut bytes = 0;
    for slot in slots {
        if bytes > most_bytes || vertices.len() == MAX_ANSWER_VERTICES {
            return (vertices, Some(slot.position));
        }
        if let Some(vertex) = archive.vertex(*slot) {
            bytes += vertex.encoded_len();
            vertices.push(vertex);
        }
    }
    (vertices, None)
}

fn openings(archive: &dyn Archive, commits: Range<u64>) -> Message {
    let mut bytes = 0;
    let fitting = commits.take(MAX_LIST).filter_map(|commit| archive.opening(commit)).take_while(|opening| {
        let is_first = bytes == 0;
        bytes += opening.plaintexts.byte_len();
        is_first || bytes <= USUAL_OPENINGS_BYTES
    });
    Message::Openings { openings: fitting.collect(), first_commit: archive.first_commit() }
}

fn pruned(archive: &dyn Archive) -> Message {
    Message::Pruned { first_commit: archive.first_commit() }
}

fn headers(archive: &dyn Archive, from: u64, until: u64) -> Option<Message> {
    let mut headers = Vec::new();
    for index in (from..until).take(MAX_HEADERS) {
        headers.push(archive.header(index)?);
        if index + 1 == until {
            return Some(Message::Headers { headers, certificate: archive.certificate(index) });
        }
        if headers.len() >= USUAL_HEADERS
            && let Some(certificate) = archive.certificate(index)
        {
            return Some(Message::Headers { headers, certificate: Some(certificate) });
        }
    }
    None
}

fn commits(archive: &dyn Archive, from: u64, until: u64, ids_only: bool) -> Option<Message> {
    let mut ids = Vec::new();
    let mut payload = Payload::default();
    let mut bytes = 0;
    for index in (from..until).take(USUAL_HEADERS) {
        let Some(header) = archive.header(index) else { break };
        if ids.len() + payload.count() + header.transaction_count as usize > MAX_COMMIT_TRANSACTIONS {
            break;
        }
        if ids_only {
            ids.extend(archive.ids(index)?);
            continue;
        }
        let transactions = archive.transactions(index)?;
        bytes += transactions.byte_len();
        if bytes > MAX_COMMIT_BYTES {
            break;
        }
        payload.append(&transactions);
    }
    (!ids.is_empty() || !payload.is_empty()).then_some(Message::Commits { from, ids, payload })
}
