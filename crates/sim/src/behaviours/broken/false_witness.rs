//! Breaks its enclave, and then claims a far longer log to all. Its witnesses are forged, have a rival in place of its
//! own vertex, never end, or are huge.

use std::sync::Arc;

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_protocol::witness::WitnessRequest;
use rorqual_types::{MemberId, MemberSet, Payload, Position, SignedVertex, Vertex};

use super::rivals::{send_with_rivals, send_witness, sign_any_tip, sign_with_false_root, stored_vertices};
use crate::behaviours::{Adversary, Context};

/// Only this many of its first answers can be huge, since those take long to check.
const HUGE_ANSWERS: u64 = 4;
/// A huge witness passes the allowance of a scenario that has made that small.
const HUGE_VERTICES: u64 = 20;
const HUGE_TRANSACTION_BYTES: usize = 64 << 10;
const EVERYTHING: Position = Position::new(u32::MAX, 0);

#[derive(Default)]
pub(in crate::behaviours) struct FalseWitness {
    answers: u64,
}

/// Returns three whole rounds above the peer's output, all signed with this member's own key.
fn forged(context: &mut Context, request: &WitnessRequest) -> Vec<Arc<SignedVertex>> {
    let delivered = request.delivered.iter().find(|(position, _)| *position == request.output);
    let mut model = context.vertex_on(request.output, delivered.map_or(MemberSet::EMPTY, |(_, authors)| *authors));
    let mut vertices: Vec<Arc<SignedVertex>> = Vec::new();
    for _ in 0..3 {
        let first = vertices.len();
        for author in context.committee().members() {
            let payload = context.junk();
            let vertex = Vertex { slot: model.slot.position.of(author), ..model.clone() };
            vertices.push(sign_with_false_root(context, vertex, payload));
        }
        model.slot.position = model.slot.position.next();
        model.parents = context.committee().everyone();
        model.parents_digest = Vertex::digest_parents(vertices[first..].iter().map(|it| it.endorsement.digest()));
    }
    vertices
}

/// Returns the true witness, with a rival in each of this member's own slots.
fn with_rivals(context: &mut Context, request: &WitnessRequest) -> Vec<Arc<SignedVertex>> {
    let mut vertices = stored_vertices(context, request, EVERYTHING);
    for own in vertices.iter_mut().filter(|it| it.slot().author == context.config.me).collect::<Vec<_>>() {
        let payload = context.junk();
        *own = sign_with_false_root(context, own.vertex.clone(), payload);
    }
    vertices
}

fn huge(context: &mut Context, request: &WitnessRequest) -> Vec<Arc<SignedVertex>> {
    let payload = Payload::from_transactions([vec![7; HUGE_TRANSACTION_BYTES]]).expect("the size is within the limit");
    let vertex = |nth| context.vertex_on(request.output.plus(1 + nth), context.committee().everyone());
    (0..HUGE_VERTICES).map(|nth| sign_with_false_root(context, vertex(nth), payload.clone())).collect()
}

impl Adversary for FalseWitness {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if context.member.freeze_step().is_none() {
            send_with_rivals(context, to, message);
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        sign_any_tip(context, from, message);
        match message {
            Message::Frozen { output, .. } if context.correct().contains(from) => {
                let claim = Message::Frozen { output: output.plus(1000), culprits: context.committee().everyone() };
                context.send(MemberSet::only(from), claim);
            }
            Message::WitnessRequest(request) => {
                self.answers += 1;
                let is_huge = self.answers <= HUGE_ANSWERS && context.random.random_ratio(1, 4);
                let vertices = match context.random.random_range(0..5) {
                    _ if is_huge => huge(context, request),
                    0 | 1 => forged(context, request),
                    2 | 3 => with_rivals(context, request),
                    _ => {
                        let more_from = Some(request.from.position.next().of(request.from.author));
                        context.send(
                            MemberSet::only(from),
                            Message::WitnessEnd { fetch: request.fetch, page: request.from, more_from },
                        );
                        return false;
                    }
                };
                send_witness(context, from, request, vertices);
            }
            _ => {}
        }
        !matches!(message, Message::Equivocation(_))
    }
}
