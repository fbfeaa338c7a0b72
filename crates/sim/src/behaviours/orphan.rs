//! Has its enclave sign vertices without parents, which as anchors would skip committed ones.

use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet, Payload, Vertex};

use super::{Adversary, Context};

pub(super) struct Orphan;

impl Adversary for Orphan {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let Message::Vertex(own) = &message else {
            let is_own = |author| author == context.config.me;
            let reveals_original = matches!(&message, Message::Relay(vertex) if is_own(vertex.slot().author))
                || matches!(message, Message::Equivocation(_));
            return context.send(if reveals_original { MemberSet::EMPTY } else { to }, message);
        };
        let parents_digest = Vertex::digest_parents(std::iter::empty());
        let vertex = Vertex { parents: MemberSet::EMPTY, parents_digest, weak_edges: Vec::new(), ..own.vertex.clone() };
        if let Some(vertex) = context.sign_with_own_key(vertex, Payload::default()) {
            context.send(to, Message::Vertex(vertex));
        }
    }

    fn receive(&mut self, context: &mut Context, _: MemberId, message: &Message) -> bool {
        !matches!(message, Message::Relay(vertex) if vertex.slot().author == context.config.me)
    }
}
