//! Work that reads the store or codes a vertex, and so runs off the protocol's thread.

use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::erasure::{self, Coder, Share};
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{
    Chain, MemberId, MemberSet, Payload, Position, Seal, SignedHeader, SignedVertex, Slot, TransactionId,
};

use crate::{Checked, Message};

/// An answer of vertices ends with the one that passes this size.
const MAX_ANSWER_BYTES: usize = 8 << 20;
const MAX_ANSWER_VERTICES: usize = 2048;
const MAX_SEARCHED_SLOTS: usize = 65_536;
/// An answer of headers ends at the first certificate from the usual length on.
const USUAL_HEADERS: usize = 2048;
const MAX_HEADERS: usize = 32_768;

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
    /// The certificate of the tip that ends with exactly this commit.
    fn certificate(&self, commit: u64) -> Option<Certificate<Tip>>;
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
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Send {
        to: MemberSet,
        message: Message,
    },
    /// Hand it to the member as an [`crate::Event::Message`].
    Rebuilt(Checked),
}

impl Task {
    /// The peer that asked for this work, if one did, so that the driver can bound each peer's part.
    pub fn requester(&self) -> Option<MemberId> {
        match self.0 {
            Work::Answer { to, .. } => Some(to),
            _ => None,
        }
    }

    /// `coder` is working memory, worth keeping from one task to the next.
    pub fn run(self, chain: &Chain, me: MemberId, archive: &dyn Archive, coder: &mut Coder) -> Vec<Outcome> {
        match self.0 {
            Work::Share { slot, vertex, to } => {
                let message = vertex.or_else(|| archive.vertex(slot)).and_then(|vertex| {
                    let Seal::Enclave(header) = vertex.seal;
                    Some(Message::share(header, coder.share(chain.committee(), &vertex.body().contiguous(), me)?))
                });
                Vec::from_iter(message.map(|message| Outcome::Send { to, message }))
            }
            Work::Rebuild { header, shares } => {
                Vec::from_iter(rebuild(chain, me, header, &shares).map(Outcome::Rebuilt))
            }
            Work::Answer { to, request } => {
                let to = MemberSet::only(to);
                answer(archive, request).into_iter().map(|message| Outcome::Send { to, message }).collect()
            }
        }
    }
}

fn rebuild(chain: &Chain, me: MemberId, header: SignedHeader, shares: &[(MemberId, Share)]) -> Option<Checked> {
    let body = erasure::rebuild(chain.committee(), &header.header, shares)?;
    let vertex = SignedVertex::from_body(Seal::Enclave(header), body.into()).ok()?;
    Checked::new(chain, me, Message::Relay(Arc::new(vertex))).ok()
}

fn answer(archive: &dyn Archive, request: Message) -> Vec<Message> {
    match request {
        Message::Request(slots) => relay(archive, &slots).0,
        Message::Sync { from, held } => {
            let mut slots = archive.slots(from, MAX_SEARCHED_SLOTS);
            let cut = slots.last().filter(|_| slots.len() == MAX_SEARCHED_SLOTS).map(|slot| slot.position);
            slots.retain(|slot| {
                let row = held.binary_search_by_key(&slot.position, |(position, _)| *position);
                !row.is_ok_and(|row| held[row].1.contains(slot.author))
            });
            let (mut messages, unsent) = relay(archive, &slots);
            messages.push(Message::SyncEnd { more_from: unsent.or(cut) });
            messages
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
fn relay(archive: &dyn Archive, slots: &[Slot]) -> (Vec<Message>, Option<Position>) {
    let (mut messages, mut bytes) = (Vec::new(), 0);
    for slot in slots {
        if bytes > MAX_ANSWER_BYTES || messages.len() == MAX_ANSWER_VERTICES {
            return (messages, Some(slot.position));
        }
        if let Some(vertex) = archive.vertex(*slot) {
            bytes += vertex.encoded_len();
            messages.push(Message::Relay(vertex));
        }
    }
    (messages, None)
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
    let (mut ids, mut payload, mut bytes) = (Vec::new(), Payload::default(), 0);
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
