//! Makes every check that needs no protocol state: shapes, hashes and signatures. It runs off the protocol's task.

use std::sync::Arc;

use rorqual_types::change::Change;
use rorqual_types::commit::Certificate;
use rorqual_types::dealing::{SignedDealing, UNIT_BYTES};
use rorqual_types::limits::{
    MAX_ATTACHMENT_BYTES, MAX_COMMIT_TRANSACTIONS, MAX_EVIDENCE_BYTES, MAX_FRAME_BYTES, MAX_PAYLOAD_BYTES,
    MAX_PAYLOAD_TRANSACTIONS, MAX_TERM, MAX_TOTAL_WEIGHT, MAX_WEAK_EDGES,
};
use rorqual_types::{
    Ballot, Chain, Committee, Endorsement, MemberId, Offer, Payload, Position, SignedVertex, Slot, TransactionId,
    Vertex,
};

use crate::evidence::Verdict;
use crate::message::{Backing, Chunk, Echo, MAX_HEADERS, MAX_LIST, Vote};
use crate::opening_proof::MAX_VOUCHERS;
use crate::plan::{CertifiedPlan, Phase, leader_of};
use crate::{Message, host_broadcast};

/// No correct member sends such a message. The link that it came on should be dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);

/// A message that has passed [`Checked::new`]. The protocol takes no other.
#[derive(Clone, Debug)]
pub struct Checked {
    pub(crate) from: MemberId,
    pub(crate) message: Message,
    /// The ids of the transactions in the message's payload, if it has one.
    pub(crate) ids: Option<Arc<[TransactionId]>>,
    /// The verdict on a Key's evidence, once a task has judged it. A correct member's can be refused, so a refusal
    /// drops no link.
    pub(crate) verdict: Option<Verdict>,
}

impl Checked {
    /// `from` must be the authenticated sender.
    pub fn new(chain: &Chain, from: MemberId, message: Message) -> Result<Self, Invalid> {
        require(chain.committee().contains(from), "the sender is not a member")?;
        check(chain, from, &message)?;
        Ok(Self::with_ids(from, message))
    }

    /// Skips the checks, so that a test can show that they are needed.
    #[cfg(any(test, feature = "rule-switches"))]
    pub fn unchecked(from: MemberId, message: Message) -> Self {
        Self::with_ids(from, message)
    }

    fn with_ids(from: MemberId, message: Message) -> Self {
        let ids = match &message {
            Message::Vertex(vertex) | Message::Relay(vertex) | Message::Witness { vertex, .. } => {
                Some(vertex.payload.ids().into())
            }
            Message::Handover(payload) | Message::Commits { payload, .. } => Some(payload.ids().into()),
            _ => None,
        };
        Self { from, message, ids, verdict: None }
    }

    pub fn sender(&self) -> MemberId {
        self.from
    }

    pub fn message(&self) -> &Message {
        &self.message
    }
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Invalid> {
    holds.then_some(()).ok_or(Invalid(otherwise))
}

fn check(chain: &Chain, from: MemberId, message: &Message) -> Result<(), Invalid> {
    let committee = chain.committee();
    match message {
        Message::Status(status) => require(
            status.frontier.len() == committee.size()
                && status.frontier.iter().all(|at| at.is_valid() || *at == Position::default())
                && status.wish <= MAX_TERM,
            "a malformed status",
        ),
        Message::Key { echo, evidence } => {
            require(evidence.len() <= MAX_EVIDENCE_BYTES, "too much evidence")?;
            require(echo.signer == from && echo.claim.member == from, "a key of another member")?;
            check_echo(chain, echo)
        }
        Message::Echo(echo) => check_echo(chain, echo),
        Message::KeyCertificate(certificate) => require(
            committee.contains(certificate.statement.member) && certificate.verify(chain),
            "a key certificate without a quorum of valid signatures",
        ),
        Message::Vertex(vertex) => {
            require(vertex.slot().author == from, "another member's vertex sent as its own")?;
            require(host_broadcast::of(chain).sends_whole_vertex(), "a whole vertex where a chunk is due")?;
            check_vertex(chain, vertex)
        }
        Message::Relay(vertex) | Message::Witness { vertex, .. } => check_vertex(chain, vertex),
        // The header's signature waits until a rebuild needs it, which saves n² checks a round.
        Message::Share { header, share, .. } => require(
            is_slot(committee, header.header.slot)
                && header.header.body_bytes as usize <= MAX_FRAME_BYTES
                && share.verify(committee, &header.header, from),
            "a share that is not the sender's under its header",
        ),
        Message::Haves(haves) => require(
            haves.len() <= MAX_LIST
                && haves.iter().all(|(at, authors)| at.is_valid() && committee.everyone().includes(*authors)),
            "malformed have notices",
        ),
        Message::Missed(members) | Message::Delay { members, .. } | Message::Frozen { culprits: members, .. } => {
            require(committee.everyone().includes(*members), "a complaint about no member")
        }
        Message::VotesRequest(_) if host_broadcast::of(chain).signs_votes() => {
            Err(Invalid("a request for votes where there are certificates"))
        }
        Message::Request(slots) | Message::VotesRequest(slots) => require(
            slots.len() <= MAX_LIST && slots.iter().all(|slot| is_slot(committee, *slot)),
            "a malformed request",
        ),
        Message::Held(held) => require(
            held.len() <= MAX_LIST && held.iter().all(|edge| is_slot(committee, edge.slot)),
            "a malformed list of vertices",
        ),
        Message::Sync { held, .. } => require(held.len() <= MAX_LIST, "a malformed request"),
        Message::Handover(payload) => check_payload(chain, payload),
        Message::TipSignature(tip, signature) => {
            require(chain.verify_host(from, tip, signature), "a bad signature on a commit")
        }
        Message::TipCertificate(certificate) => require(certificate.certifies(chain), "a false commit certificate"),
        Message::CheckpointSignature(id, signature) => {
            require(chain.verify_host(from, id, signature), "a bad signature on a checkpoint")
        }
        Message::Checkpoint(checkpoint) => require(checkpoint.verify(chain), "a checkpoint that is not certified"),
        Message::Headers { headers, certificate } => {
            let last = headers.last().ok_or(Invalid("no headers"))?;
            require(headers.len() <= MAX_HEADERS, "too many headers")?;
            require(headers.windows(2).all(|pair| pair[0].tip().is_followed_by(&pair[1])), "headers out of chain")?;
            require(
                certificate.as_ref().is_none_or(|it| it.statement == last.tip() && it.certifies(chain)),
                "a false commit certificate",
            )
        }
        Message::Commits { ids, payload, .. } => {
            require(ids.len() + payload.count() <= MAX_COMMIT_TRANSACTIONS, "too many transactions")
        }
        Message::Equivocation(proof) => require(proof.verify(chain), "a false proof of a broken enclave"),
        Message::Chunk(chunk) => check_chunk(chain, from, chunk),
        Message::Votes(votes) => {
            require(votes.len() <= MAX_LIST, "too many votes")?;
            votes.iter().try_for_each(|vote| check_vote(chain, from, vote))
        }
        Message::VoteCertificate(certificate) => check_certificate(chain, certificate),
        Message::EarlierOffer(offer) => check_offer(chain, offer),
        Message::Part { masked, .. } | Message::CandidatePart { masked, .. } => {
            require(masked.len() == UNIT_BYTES * committee.units(from).len(), "a malformed part of the sealing key")
        }
        Message::InheritedPart { masked, .. } => {
            require(masked.len() <= UNIT_BYTES * MAX_TOTAL_WEIGHT as usize, "a malformed part of the sealing key")
        }
        Message::Openings { openings, .. } => require(openings.len() <= MAX_LIST, "too many openings"),
        Message::Vouchers { vouchers, .. } => {
            require(vouchers.len() <= MAX_VOUCHERS, "too many vouchers")?;
            let are_signed = vouchers.iter().all(|it| chain.verify_host(from, &it.opening, &it.signature));
            require(are_signed, "a bad signature on an opening")
        }
        Message::WitnessRequest(request) => require(request.delivered.len() <= MAX_LIST, "a malformed request"),
        Message::End(end, signature) => require(chain.verify_host(from, end, signature), "a bad signature on an end"),
        Message::Attempt { lock, .. } => {
            require(lock.as_ref().is_none_or(|lock| lock.verify(chain, Phase::Prepare)), "a false lock on a plan")
        }
        Message::Proposal { attempt, plan, prepared } => {
            require(leader_of(chain, *attempt) == from, "a proposal for an attempt that it does not lead")?;
            let is_valid = match prepared.clone() {
                Some(votes) => CertifiedPlan { plan: Arc::clone(plan), votes }.verify(chain, Phase::Prepare),
                None => plan.verify(chain),
            };
            require(is_valid, "a false plan")
        }
        Message::PlanVote(vote, signature) => {
            require(chain.verify_host(from, vote, signature), "a bad signature on a plan")
        }
        Message::Decision(decision) => require(decision.verify(chain, Phase::Confirm), "a false decision"),
        Message::Resumed { resumption, signature, on_tip } => require(
            chain.verify_host(from, resumption, signature) && chain.verify_host(from, &resumption.tip, on_tip),
            "a bad signature on a resumption",
        ),
        Message::KeyRequest { .. }
        | Message::WitnessEnd { .. }
        | Message::VouchersRequest { .. }
        | Message::PartRequest { .. }
        | Message::CandidatePartRequest { .. }
        | Message::InheritedPartRequest { .. }
        | Message::OpeningsRequest { .. }
        | Message::Full(_)
        | Message::Ack { .. }
        | Message::SyncEnd { .. }
        | Message::HeadersRequest { .. }
        | Message::CommitsRequest { .. }
        | Message::Pruned { .. } => Ok(()),
    }
}

fn is_slot(committee: &Committee, slot: Slot) -> bool {
    slot.position.is_valid() && committee.contains(slot.author)
}

fn check_echo(chain: &Chain, echo: &Echo) -> Result<(), Invalid> {
    require(chain.genesis().broadcast().uses_enclaves(), "a key where no member has an enclave")?;
    require(
        chain.committee().contains(echo.claim.member) && chain.verify_host(echo.signer, &echo.claim, &echo.signature),
        "a bad signature on a key",
    )
}

fn check_payload(chain: &Chain, payload: &Payload) -> Result<(), Invalid> {
    require(Change::claims(chain, payload).all(|it| Change::check(chain, it).is_ok()), "a false change of members")?;
    require(
        payload.byte_len() <= MAX_PAYLOAD_BYTES && payload.count() <= MAX_PAYLOAD_TRANSACTIONS,
        "too many transactions",
    )
}

fn check_vertex(chain: &Chain, signed: &SignedVertex) -> Result<(), Invalid> {
    check_edges(chain.committee(), &signed.vertex)?;
    check_attachment(chain, signed)?;
    check_payload(chain, &signed.payload)?;
    let body = signed.body();
    let slot = match &signed.endorsement {
        Endorsement::Enclave(endorsement) => {
            require(chain.genesis().broadcast().uses_enclaves(), "a header where no member has an enclave")?;
            require(endorsement.header.body_bytes as usize == body.len(), "a vertex that is not its header's")?;
            require(endorsement.verify(chain), "a bad signature on a vertex")?;
            endorsement.header.slot
        }
        Endorsement::Host(offer) => check_offer(chain, offer).map(|()| offer.ballot.slot)?,
        Endorsement::Votes(certificate) => {
            check_certificate(chain, certificate).map(|()| certificate.statement.slot)?
        }
    };
    require(
        slot == signed.slot() && signed.endorsement.digest() == Vertex::digest_body(body.chunks()),
        "a vertex that is not its header's",
    )
}

fn check_attachment(chain: &Chain, signed: &SignedVertex) -> Result<(), Invalid> {
    let most_bytes = MAX_ATTACHMENT_BYTES * chain.committee().units(signed.slot().author).len();
    require(signed.vertex.attachment.len() <= most_bytes || has_dealing(chain, signed), "too large an attachment")
}

/// Tells whether a vertex's attachment is a dealing by the enclave that signed it. Anything else there means nothing.
pub(crate) fn has_dealing(chain: &Chain, signed: &SignedVertex) -> bool {
    SignedDealing::of(&signed.vertex).zip(signed.endorsement.header()).is_some_and(|(it, header)| {
        it.dealing.fits(chain.committee()) && chain.verify(&header.key, &it.dealing, &it.signature)
    })
}

fn check_ballot(chain: &Chain, ballot: &Ballot) -> Result<(), Invalid> {
    let needs_commitment = !host_broadcast::of(chain).sends_whole_vertex();
    require(
        is_slot(chain.committee(), ballot.slot) && ballot.commitment.is_some() == needs_commitment,
        "a malformed ballot",
    )
}

fn check_offer(chain: &Chain, offer: &Offer) -> Result<(), Invalid> {
    check_ballot(chain, &offer.ballot)?;
    require(offer.verify(chain), "a bad signature on a vertex")
}

fn check_vote(chain: &Chain, from: MemberId, vote: &Vote) -> Result<(), Invalid> {
    check_ballot(chain, &vote.ballot)?;
    let signs_votes = host_broadcast::of(chain).signs_votes();
    match vote.backing {
        Backing::Signed(signature) => {
            require(signs_votes && chain.verify_host(from, &vote.ballot, &signature), "a false vote")
        }
        Backing::Echo | Backing::Ready | Backing::Delivered => require(!signs_votes, "a vote without a signature"),
    }
}

fn check_certificate(chain: &Chain, certificate: &Certificate<Ballot>) -> Result<(), Invalid> {
    check_ballot(chain, &certificate.statement)?;
    require(certificate.verify(chain), "a false certificate of a vertex")
}

/// A holder checks its chunk before it votes. One that is passed on waits until a rebuild fails.
fn check_chunk(chain: &Chain, from: MemberId, chunk: &Chunk) -> Result<(), Invalid> {
    let Chunk { offer, commitments, holder, columns } = chunk;
    let columns = columns.contiguous();
    check_ballot(chain, &offer.ballot)?;
    require(
        commitments.fits(chain.committee(), *holder, &columns) && offer.ballot.commitment == Some(commitments.digest()),
        "a malformed chunk",
    )?;
    require(
        *holder == from
            || (offer.ballot.slot.author == from
                && offer.verify(chain)
                && commitments.verify(chain, *holder, &columns)),
        "a chunk that does not match its author's commitments",
    )
}

/// Checks that strong edges are to members, and that other edges point further back.
///
/// The intake checks that the parents are a quorum, so that a test can switch that rule off.
fn check_edges(committee: &Committee, vertex: &Vertex) -> Result<(), Invalid> {
    let Position { term, round } = vertex.slot.position;
    require(is_slot(committee, vertex.slot), "a vertex in no slot")?;
    require(committee.everyone().includes(vertex.parents), "a parent of no member")?;
    require(round > 1 || vertex.parents.is_empty(), "parents in round 1")?;
    let parents_at = Position::new(term, round - 1);
    require(
        vertex.weak_edges.len() <= MAX_WEAK_EDGES
            && vertex.weak_edges.iter().all(|edge| is_slot(committee, edge.slot) && edge.slot.position < parents_at),
        "a weak edge that does not point back",
    )
}
