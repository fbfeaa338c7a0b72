//! Answers peers' requests from the store. Each answer is bounded, whatever was asked for.

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::codec::Framed;
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{Payload, Position, SignedVertex, Slot};

use crate::message::{MAX_HEADERS, MAX_LIST, USUAL_HEADERS};
use crate::opening_proof::{MAX_VOUCHERS, Voucher};
use crate::witness::{Witness, WitnessRequest};
use crate::{Archive, Config, Message, host_broadcast};

/// An answer of vertices ends with the one that passes this size.
const MAX_ANSWER_BYTES: usize = 8 << 20;
/// A range is asked for again as each part comes, so its parts can be small enough for a slow link.
const MAX_RANGE_BYTES: usize = 1 << 20;
/// Each page of a witness costs a round trip, and the members wait only so long for a longer log.
const MAX_PAGE_BYTES: usize = 4 << 20;
const MAX_ANSWER_VERTICES: usize = 2048;
const MAX_SEARCHED_SLOTS: usize = 65_536;
/// Every member answers a request for openings, so each answer is small, unless one commit is not.
const USUAL_OPENINGS_BYTES: usize = 1 << 20;
/// One task that signs openings reads no more than these.
const MAX_SCANNED_COMMITS: usize = 4096;
const MAX_SCANNED_BYTES: usize = 8 << 20;

pub(super) fn answer(archive: &dyn Archive, request: Message) -> Vec<Message> {
    match request {
        Message::Request(slots) => read(archive, &slots, MAX_ANSWER_BYTES).0.into_iter().map(Message::Relay).collect(),
        Message::VotesRequest(slots) => read(archive, &slots, MAX_ANSWER_BYTES)
            .0
            .iter()
            .filter_map(|vertex| host_broadcast::proof(&vertex.endorsement))
            .collect(),
        Message::Held(held) => {
            let rival = held.iter().find(|edge| archive.digest(edge.slot).is_some_and(|digest| digest != edge.digest));
            Vec::from_iter(rival.and_then(|edge| archive.vertex(edge.slot)).map(Message::Relay))
        }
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

/// Returns the stored vertices in these slots, and the round in which it stopped if they did not all fit.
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

/// Returns one page of a witness with its end. Without a `witness`, the page is of the stored DAG.
pub(super) fn witness_page(archive: &dyn Archive, request: &WitnessRequest, witness: Option<&Witness>) -> Vec<Message> {
    let stored = if witness.is_none() { archive.slots(request.from.position, MAX_SEARCHED_SLOTS) } else { Vec::new() };
    let mut more_from = stored.last().filter(|_| stored.len() == MAX_SEARCHED_SLOTS).copied();
    let of_store = stored.iter().filter(|slot| request.wants(**slot)).filter_map(|slot| archive.vertex(*slot));
    let of_witness = witness.into_iter().flat_map(|it| &it.vertices).filter(|it| request.wants(it.slot())).cloned();
    let mut page = Vec::new();
    let mut bytes = 0;
    for vertex in of_store.chain(of_witness) {
        if bytes > MAX_PAGE_BYTES || page.len() == MAX_ANSWER_VERTICES {
            more_from = Some(vertex.slot());
            break;
        }
        bytes += vertex.encoded_len();
        page.push(Message::Witness { fetch: request.fetch, vertex });
    }
    page.push(Message::WitnessEnd { fetch: request.fetch, page: request.from, more_from });
    page
}

pub(super) fn openings(archive: &dyn Archive, commits: Range<u64>) -> Message {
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

/// Signs the stored openings of as many of these commits as one task may read, leaving out those that `skips` names.
pub(super) fn sign_stored(
    config: &Config,
    archive: &dyn Archive,
    commits: Range<u64>,
    skips: impl Fn(u64) -> bool,
) -> Message {
    let mut vouchers = Vec::new();
    let mut read_bytes = 0;
    let mut end = archive.first_commit().max(commits.start).min(commits.end);
    for commit in (end..commits.end).take(MAX_SCANNED_COMMITS) {
        if vouchers.len() == MAX_VOUCHERS || read_bytes > MAX_SCANNED_BYTES {
            break;
        }
        if !skips(commit)
            && let Some(opening) = archive.opening(commit)
        {
            read_bytes += opening.plaintexts.byte_len();
            vouchers.push(Voucher::new(config, &opening));
        }
        end = commit + 1;
    }
    Message::Vouchers { commits: commits.start..end, vouchers }
}
