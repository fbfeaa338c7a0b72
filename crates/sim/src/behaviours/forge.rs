//! Forges Acks, shares, chunks, votes, have notices, shares of the coin, parts of the sealing key, openings, vouchers,
//! Delay messages and other members' vertices.

use std::sync::Arc;

use bytes::Bytes;
use rand::Rng;
use rorqual_protocol::Message;
use rorqual_protocol::message::Vote;
use rorqual_types::crypto::AckTag;
use rorqual_types::erasure::Coder;
use rorqual_types::{Ballot, Digest, Endorsement, MemberId, MemberSet, SignedHeader, Vertex};

use super::{Adversary, Context};
use crate::machine::VirtualEnclave;

pub(super) struct Forge;

impl Adversary for Forge {
    fn send(&mut self, context: &mut Context, to: MemberSet, mut message: Message) {
        match &mut message {
            Message::Ack { tag, .. } => *tag = AckTag(context.random.random()),
            Message::Haves(haves) => {
                haves.iter_mut().for_each(|have| *have = (have.0.plus(2), context.correct()));
            }
            Message::Share { share, .. } => share.shards = vec![7; share.shards.len()].into(),
            Message::Part { masked, .. } => masked[0] ^= 1,
            Message::Openings { first_commit, openings } => {
                *first_commit = u64::MAX;
                for opening in openings.iter_mut().map(Arc::make_mut) {
                    opening.plaintexts = opening.plaintexts.iter().map(|_| Some(b"false")).collect();
                }
            }
            Message::Vouchers { commits, vouchers } => {
                *commits = 0..u64::MAX;
                for voucher in vouchers {
                    voucher.opening.digest = Digest([7; 32]);
                    voucher.signature = context.config.signer.sign(&context.config.chain.message(&voucher.opening));
                }
            }
            Message::Chunk(chunk) => chunk.columns = Bytes::from(vec![7; chunk.columns.len()]).into(),
            Message::Votes(votes) => {
                for Vote { ballot, .. } in votes.iter() {
                    let slot = ballot.slot.position.plus(context.random.random_range(0..2)).of(ballot.slot.author);
                    let forged_vote = context.vote_for(Ballot { slot, digest: Digest([7; 32]), ..*ballot });
                    context.send(to, forged_vote);
                }
            }
            _ => {}
        }
        context.send(to, message);
    }

    /// Gets ahead of a correct member with a forged vertex for its next slot, whole and as a share.
    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        let (Message::Vertex(real), true) = (message, context.random.random_ratio(1, 4)) else { return true };
        let (Endorsement::Enclave(real_header), position) = (&real.endorsement, real.slot().position.next()) else {
            return true;
        };
        let vertex = Vertex { slot: position.of(from), parents: context.correct(), ..real.vertex.clone() };
        let mut enclave = VirtualEnclave::new(&context.config.chain, context.random);
        let payload = context.junk();
        let Some(forged) = context.sign(&mut enclave, vertex, payload) else { return true };

        let Endorsement::Enclave(header) = forged.endorsement else { return true };
        if let Some(share) = Coder::default().share(context.committee(), &forged.body().contiguous(), context.config.me)
        {
            context.send(context.others(), Message::share(SignedHeader { key: real_header.key, ..header }, share));
        }
        context.send(context.others(), Message::Relay(forged));
        context.send(context.others(), Message::Delay { position: position.plus(100), members: context.correct() });
        true
    }
}
