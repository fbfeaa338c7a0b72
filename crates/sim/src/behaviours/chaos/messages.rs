//! Draws a message of any kind that a single member can make. The adversary can only replay the other kinds.

use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use rorqual_protocol::message::{Backing, Echo, Status, Vote};
use rorqual_protocol::opening_proof::Voucher;
use rorqual_protocol::record::Opening;
use rorqual_protocol::{Archive, CheckpointId, Message};
use rorqual_types::boundary::{KeyClaim, Mode, Platform};
use rorqual_types::crypto::AckTag;
use rorqual_types::dealing::UNIT_BYTES;
use rorqual_types::erasure::Coder;
use rorqual_types::{Broadcast, MemberId, Offer, Position};

use crate::behaviours::Context;
use crate::random::pick;

/// Each function draws one kind of message. It returns `None` if it has nothing to make that from yet.
const KINDS: &[fn(&mut Context) -> Option<Message>] = &[
    |it| Some(Message::Status(status(it))),
    key,
    key,
    |it| {
        let member = it.any_member();
        let claim = claim(it, member);
        Some(Message::Echo(echo(it, claim)))
    },
    |it| Some(Message::KeyRequest { member: it.any_member(), term: it.any_term() }),
    |it| Some(Message::Ack { position: it.any_position(), tag: AckTag(it.random.random()) }),
    share,
    |it| Some(Message::Haves(it.any_list(|it| (it.any_position(), it.any_members())))),
    |it| Some(Message::Missed(it.any_members())),
    |it| Some(Message::Delay { position: it.any_position(), members: it.any_members() }),
    |it| Some(Message::Request(it.any_list(Context::any_slot))),
    |it| Some(Message::Sync { from: it.any_position(), held: it.any_list(|it| (it.any_position(), it.any_members())) }),
    |it| it.disk.vertex(it.any_slot()).map(Message::Relay),
    |it| Some(Message::SyncEnd { more_from: Some(it.any_position()).filter(|_| it.random.random()) }),
    |it| Some(Message::Handover(it.any_payload())),
    |it| {
        let tip = it.any_tip();
        Some(Message::TipSignature(tip, it.sign_as_host(&tip)))
    },
    |it| Some(Message::TipCertificate(it.disk.next_certificate(it.any_commit().min(u64::MAX - 1))?.into())),
    |it| {
        let id = CheckpointId { position: it.any_position(), digest: it.any_digest(None) };
        Some(Message::CheckpointSignature(id, it.sign_as_host(&id)))
    },
    |it| Some(Message::HeadersRequest { from: it.any_commit(), until: it.any_commit() }),
    |it| {
        let header = it.disk.header(it.any_commit())?;
        Some(Message::Headers { headers: vec![header], certificate: it.disk.certificate(header.index) })
    },
    |it| Some(Message::CommitsRequest { from: it.any_commit(), until: it.any_commit(), ids_only: it.random.random() }),
    |it| {
        let from = it.any_commit();
        let payload = it.disk.transactions(from).filter(|_| it.random.random()).unwrap_or_else(|| it.any_payload());
        Some(Message::Commits {
            from,
            ids: it.disk.ids(from).filter(|_| it.random.random()).unwrap_or_default(),
            payload,
        })
    },
    |it| Some(Message::Pruned { first_commit: it.any_commit() }),
    |it| Some(Message::Votes(it.any_list(vote))),
    |it| Some(Message::VotesRequest(it.any_list(Context::any_slot))),
    |it| {
        let slot = it.any_position().of(it.config.me);
        let ballot = it.any_ballot(slot);
        Some(Message::EarlierOffer(Offer { ballot, signature: it.sign_as_host(&ballot) }))
    },
    |it| Some(Message::PartRequest { term: it.any_term() }),
    |it| Some(Message::Part { term: it.any_term(), masked: part(it) }),
    |it| Some(Message::InheritedPartRequest { term: it.any_term() }),
    |it| Some(Message::InheritedPart { term: it.any_term(), masked: part(it) }),
    |it| Some(Message::CandidatePartRequest { term: it.any_term(), dealer: it.any_member() }),
    |it| Some(Message::CandidatePart { term: it.any_term(), dealer: it.any_member(), masked: part(it) }),
    |it| Some(Message::OpeningsRequest { from: it.any_commit() }),
    |it| {
        let opening = |it: &mut Context| {
            Arc::new(Opening { commit: it.any_commit(), plaintexts: [Some(b"false")].into_iter().collect() })
        };
        Some(Message::Openings { first_commit: it.any_commit(), openings: it.any_list(opening) })
    },
    |it| Some(Message::Full(it.random.random())),
    |it| Some(Message::VouchersRequest { from: it.any_commit() }),
    |it| {
        let voucher = |it: &mut Context| {
            let opening = Opening { commit: it.any_commit(), plaintexts: [Some(b"false")].into_iter().collect() };
            Voucher::new(it.config, &opening)
        };
        Some(Message::Vouchers { commits: it.any_commit()..it.any_commit(), vouchers: it.any_list(voucher) })
    },
];

pub(super) fn draw(context: &mut Context, seen: &[Message]) -> Vec<Message> {
    match context.random.random_range(0..KINDS.len() + 4) {
        nth if nth < KINDS.len() => Vec::from_iter(KINDS[nth](context)),
        nth if nth == KINDS.len() => {
            let is_quorums = |message: &&Message| {
                matches!(message, Message::KeyCertificate(_) | Message::Checkpoint(_) | Message::VoteCertificate(_))
            };
            Vec::from_iter(seen.iter().filter(is_quorums).choose(context.random).cloned())
        }
        _ if context.random.random_ratio(1, 100) => statuses_beyond_any_quota(context),
        _ => vertices(context),
    }
}

/// An enclave signs in ascending order, so a slot far ahead silences its member. That is left for late in the run.
fn vertices(context: &mut Context) -> Vec<Message> {
    let may_leap = context.now_us > context.scenario.duration_us / 2 || !context.config.has_enclave;
    let next = context.member.proposed().next();
    let anywhere = context.any_position();
    let next_term = Position::new(context.member.output().term + 1, 1);
    let first = if may_leap { pick(context.random, &[next, next, anywhere, next_term]) } else { next };
    let count = if may_leap { pick(context.random, &[1, 1, 1, 20]) } else { 1 };
    let positions = (0..count).map(|nth| first.plus(nth)).filter(|position| position.is_valid());
    let signed = positions.filter_map(|position| {
        let vertex = context.any_vertex(position);
        let payload = context.any_payload();
        context.sign_as_member(vertex, payload).map(Message::Vertex)
    });
    signed.collect()
}

/// Returns many statuses, each of which names another far vertex of every member.
fn statuses_beyond_any_quota(context: &mut Context) -> Vec<Message> {
    let model = status(context);
    let far = |nth: u64| vec![context.member.output().plus((1 << 20) + nth); model.frontier.len()];
    (0..600).map(|nth| Message::Status(Status { frontier: far(nth), ..model.clone() })).collect()
}

fn status(context: &mut Context) -> Status {
    let size = context.committee().size();
    Status {
        wish: context.any_term(),
        frontier: (0..size).map(|_| pick_position(context)).collect(),
        output: context.any_position(),
        certified_commits: context.any_commit(),
        certified_checkpoint: context.any_position(),
    }
}

fn pick_position(context: &mut Context) -> Position {
    if context.random.random() { context.any_position() } else { Position::default() }
}

/// Returns a claim of a key. It mostly names the real enclave, so that the member has a key in terms that have not
/// begun.
fn claim(context: &mut Context, member: MemberId) -> KeyClaim {
    let is_real = context.random.random_ratio(7, 8);
    let seed = if is_real { context.enclave.seed } else { context.random.random() };
    let identity = context.config.chain.scheme().signer(&seed).identity();
    let mode =
        if context.config.has_enclave { Mode::Enclave { platform: Platform::Software, identity } } else { Mode::Host };
    KeyClaim { member, term: context.any_term(), mode }
}

fn echo(context: &Context, claim: KeyClaim) -> Echo {
    Echo { claim, signer: context.config.me, signature: context.sign_as_host(&claim) }
}

fn key(context: &mut Context) -> Option<Message> {
    let claim = claim(context, context.config.me);
    Some(Message::Key { echo: echo(context, claim), evidence: context.config.chain.message(&claim).0.to_vec() })
}

fn share(context: &mut Context) -> Option<Message> {
    let vertex = context.disk.vertex(context.any_slot())?;
    let share = Coder::default().share(context.committee(), &vertex.body().contiguous(), context.config.me)?;
    let mut header = *vertex.endorsement.header()?;
    header.header.slot.position = pick_position(context).max(header.header.slot.position);
    Some(Message::share(header, share))
}

fn vote(context: &mut Context) -> Vote {
    let slot = context.any_slot();
    let ballot = context.any_ballot(slot);
    let backing = match context.scenario.design.broadcast {
        Broadcast::Bracha => pick(context.random, &[Backing::Echo, Backing::Ready, Backing::Delivered]),
        _ => Backing::Signed(context.sign_as_host(&ballot)),
    };
    Vote { ballot, backing }
}

fn part(context: &mut Context) -> Vec<u8> {
    vec![context.random.random(); UNIT_BYTES * context.committee().units(context.config.me).len()]
}
