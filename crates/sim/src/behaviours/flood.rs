//! Claims rounds, terms and commits far in the future, again and again.

use rand::Rng;
use rorqual_protocol::message::Status;
use rorqual_protocol::{CheckpointId, Message};
use rorqual_types::commit::Tip;
use rorqual_types::limits::{MAX_ROUND, MAX_TERM};
use rorqual_types::{Ballot, Digest, MemberSet, Offer, Position, Vertex};

use super::{Adversary, Context};

pub(super) struct Flood;

/// Far enough that its own member never gets there, and signs the slot a second time.
fn far(context: &mut Context, near: Position) -> Position {
    let round = match context.random.random_range(0..3) {
        0 => MAX_ROUND,
        1 => context.random.random_range(1 << 32..MAX_ROUND),
        _ => (1 << 20) + near.round,
    };
    let term = [near.term, near.term, near.term + 1, MAX_TERM][context.random.random_range(0..4)];
    Position::new(term, round)
}

impl Adversary for Flood {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let everyone = context.committee().everyone();
        let me = context.config.me;
        if let Message::Vertex(own) = &message {
            let position = far(context, own.slot().position);
            // The same slot always gets the same vertex, or this would be proof of a broken enclave.
            let slot = position.of(me);
            let parents_digest = Digest::default();
            let vertex = Vertex {
                slot,
                timestamp_ms: u64::MAX,
                parents: everyone,
                parents_digest,
                weak_edges: Vec::new(),
                attachment: Vec::new(),
            };
            if let Some(vertex) = context.sign_with_own_key(vertex, Default::default()) {
                context.send(to, Message::Vertex(vertex));
            }
            let near = own.slot().position.plus(context.random.random_range(0..100));
            context.send(to, Message::Haves(vec![(position, everyone), (near, everyone)]));
            for (Offer { ballot, .. }, at) in own.endorsement.offer().into_iter().cycle().zip([position, near]) {
                let slot = at.of(context.committee().owner(at.round));
                context.send(to, context.vote_for(Ballot { slot, ..ballot }));
            }
        }
        context.send(to, message);
    }

    fn tick(&mut self, context: &mut Context) {
        let to = context.others();
        let everyone = context.committee().everyone();
        let position = far(context, context.member.output());
        let commits = context.random.random::<u64>() >> context.random.random_range(0..64);
        let digest = Digest(context.random.random());
        let tip = Tip { commits, digest };
        let id = CheckpointId { position, digest };
        let chain = &context.config.chain;
        let signer = &context.config.signer;
        let status = Status {
            wish: MAX_TERM,
            frontier: vec![position; everyone.len()],
            output: position,
            certified_commits: u64::MAX,
            certified_checkpoint: position,
        };
        for message in [
            Message::Status(status),
            Message::TipSignature(tip, signer.sign(&chain.message(&tip))),
            Message::CheckpointSignature(id, signer.sign(&chain.message(&id))),
            Message::Delay { position: Position::new(u32::MAX, u64::MAX), members: everyone },
            Message::Request(vec![position.of(context.config.me)]),
            Message::VotesRequest(vec![
                position.of(context.config.me),
                context.member.output().next().of(context.config.me),
            ]),
            Message::Sync { from: Position::new(u32::MAX, u64::MAX), held: Vec::new() },
            Message::SyncEnd { more_from: Some(Position::new(u32::MAX, u64::MAX)) },
            Message::HeadersRequest { from: commits, until: u64::MAX },
            Message::CommitsRequest { from: commits, until: u64::MAX, ids_only: false },
            Message::KeyRequest { member: rorqual_types::MemberId(u16::MAX), term: u32::MAX },
        ] {
            context.send(to, message);
        }
    }
}
