//! Has the moves that all adversaries with a broken enclave share.

use std::sync::Arc;

use rand::Rng;
use rorqual_protocol::witness::WitnessRequest;
use rorqual_protocol::{Archive, Message};
use rorqual_types::{
    Digest, Endorsement, Header, MemberId, MemberSet, Payload, Position, SignedHeader, SignedVertex, Vertex,
};

use crate::behaviours::{Command, Context};

/// Tells whether the member should have rivals in this round.
pub(super) fn is_breaking(context: &Context, position: Position) -> bool {
    let breaking = &context.scenario.breaking;
    let chain = &context.config.chain;
    let unconvicted = context.scenario.faulty - chain.genesis().convicted();
    context.now_us >= breaking.after_us
        && position.round > breaking.honest_rounds
        && (!breaking.awaits_term || position.term > 0 || chain.era() > 0)
        && (!breaking.take_turns || unconvicted.iter().next() == Some(context.config.me))
}

/// Returns the correct members that are shown the rivals.
pub(super) fn deceived(context: &Context) -> MemberSet {
    context.scenario.breaking.deceived & context.correct()
}

/// Sends a member's message. Once its enclave is broken, some members get a rival in place of its vertex, and nobody
/// gets help with finding the proof.
pub(in crate::behaviours) fn send_with_rivals(context: &mut Context, to: MemberSet, mut message: Message) {
    if let Message::Vertex(own) = &mut message
        && own.endorsement.header().is_some()
        && context.scenario.breaking.has_false_shares
    {
        *own = sign_with_false_root(context, own.vertex.clone(), own.payload.clone());
    }
    match &message {
        Message::Vertex(own) if context.config.has_enclave && is_breaking(context, own.slot().position) => {
            send_rival(context, to & deceived(context), own);
            context.send(to - deceived(context), message);
            if context.scenario.breaking.crashes_one_in.is_some_and(|odds| context.random.random_ratio(1, odds)) {
                context.commands.push(Command::Crash);
            }
        }
        Message::Equivocation(_) => {}
        _ => context.send_unhelpfully(to, message),
    }
}

pub(super) fn send_rival(context: &mut Context, to: MemberSet, own: &SignedVertex) {
    let mut vertex = own.vertex.clone();
    vertex.parents_digest.0[0] ^= u8::from(context.scenario.breaking.has_false_edges);
    let payload = context.junk();
    context.sign_with_own_key(vertex, payload).into_iter().for_each(|it| context.send(to, Message::Vertex(it)));
}

/// Signs as the member's enclave would, but with a root that matches no share.
pub(super) fn sign_with_false_root(context: &Context, vertex: Vertex, payload: Payload) -> Arc<SignedVertex> {
    let chain = &context.config.chain;
    let key = chain.scheme().signer(&context.enclave.seed);
    let body = vertex.body(&payload);
    let digest = Vertex::digest_body(body.chunks());
    let header = Header {
        slot: vertex.slot,
        digest,
        body_bytes: body.len() as u32,
        shares_root: Digest::default(),
        delay: None,
    };
    let signed = SignedHeader { header, key: key.identity().signing, signature: key.sign(&chain.message(&header)) };
    Arc::new(SignedVertex { endorsement: Endorsement::Enclave(signed), vertex, payload })
}

/// Answers a correct member's signature on a tip with the host's own, whatever the tip is.
pub(super) fn sign_any_tip(context: &mut Context, from: MemberId, message: &Message) {
    if let (Message::TipSignature(tip, _), true) = (message, context.correct().contains(from)) {
        context.send(MemberSet::only(from), Message::TipSignature(*tip, context.sign_as_host(tip)));
    }
}

/// Returns the stored vertices that a request asks for, up to a round.
pub(super) fn stored_vertices(context: &Context, request: &WitnessRequest, top: Position) -> Vec<Arc<SignedVertex>> {
    let slots = context.disk.slots(request.from.position, usize::MAX).into_iter();
    slots.filter(|slot| slot.position <= top && request.wants(*slot)).filter_map(|it| context.disk.vertex(it)).collect()
}

/// Answers a request with one page that has all these vertices.
pub(super) fn send_witness(context: &mut Context, to: MemberId, request: &WitnessRequest, all: Vec<Arc<SignedVertex>>) {
    let end = Message::WitnessEnd { fetch: request.fetch, page: request.from, more_from: None };
    let vertices = all.into_iter().map(|vertex| Message::Witness { fetch: request.fetch, vertex });
    vertices.chain([end]).for_each(|it| context.send(MemberSet::only(to), it));
}
