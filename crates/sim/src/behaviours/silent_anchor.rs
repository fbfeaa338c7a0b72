//! Behaves, except that it sends nothing where it is the first anchor.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

pub(super) struct SilentAnchor;

impl Adversary for SilentAnchor {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let is_first = |position| context.member.first_anchor(position) == Some(context.config.me);
        if !matches!(&message, Message::Vertex(vertex) if is_first(vertex.slot().position)) {
            context.send(to, message);
        }
    }
}
