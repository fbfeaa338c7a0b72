//! Semi-AVID-PR. Each member gets only its chunk, checks it, and then votes as under pull. It sends the chunk on to
//! all with that vote, since every member needs every vertex.

use std::sync::Arc;

use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, Chain, Committee, Endorsement, MemberSet, Offer, Payload, SignedVertex, Vertex, avid};

use super::pull::Pull;
use super::scheme::{HostBroadcast, Offered, Support, sign};
use super::tally::Tally;
use crate::message::{Backing, Chunk};
use crate::{Config, Message};

pub(super) struct SemiAvid;

impl HostBroadcast for SemiAvid {
    fn delays(&self) -> u64 {
        Pull.delays()
    }

    fn sends_whole_vertex(&self) -> bool {
        false
    }

    fn offer(&self, config: &Config, vertex: Vertex, payload: Payload, to: MemberSet) -> Offered {
        let body = vertex.body(&payload).contiguous();
        let (commitments, chunks) = avid::encode(&config.chain, &body);
        let slot = vertex.slot;
        let digest = Vertex::digest_body(&[&body]);
        let vertex = sign(config, Ballot { slot, digest, commitment: Some(commitments.digest()) }, vertex, payload);

        let commitments = Arc::new(commitments);
        let mut messages = Vec::new();
        for (holder, columns) in config.committee().members().zip(chunks) {
            let to = if holder == config.me { to } else { to & MemberSet::only(holder) };
            let chunk = |offer| Chunk { offer, commitments: Arc::clone(&commitments), holder, columns: columns.into() };
            messages.extend(
                vertex.endorsement.offer().filter(|_| !to.is_empty()).map(|it| (to, Message::Chunk(chunk(it)))),
            );
        }
        Offered { vertex, messages }
    }

    fn backing(&self, sign: &dyn Fn() -> Signature) -> Backing {
        Pull.backing(sign)
    }

    fn support(&self, committee: &Committee, tally: &Tally, ballot: &Ballot) -> Support {
        Pull.support(committee, tally, ballot)
    }

    fn endorsement(&self, tally: &Tally, offer: Offer) -> Endorsement {
        Pull.endorsement(tally, offer)
    }
}

/// Decodes a vertex from chunks under one ballot. The digest shows for free whether they were all valid, so the
/// expensive check of each chunk is made only if they were not.
pub(crate) fn rebuild(chain: &Chain, chunks: &[Chunk]) -> Option<SignedVertex> {
    let Chunk { offer, commitments, .. } = chunks.iter().find(|chunk| chunk.offer.verify(chain))?;
    let mut chunks: Vec<_> = chunks.iter().map(|chunk| (chunk.holder, chunk.columns.contiguous())).collect();
    let decode = |chunks: &[_]| {
        commitments.decode(chain.committee(), chunks).filter(|body| Vertex::digest_body(&[body]) == offer.ballot.digest)
    };
    let body = decode(&chunks).or_else(|| {
        chunks.retain(|(holder, columns)| commitments.verify(chain, *holder, columns));
        decode(&chunks)
    })?;
    SignedVertex::from_body(Endorsement::Host(*offer), body.into()).ok()
}
