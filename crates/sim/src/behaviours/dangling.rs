//! Links to a vertex that does not exist, just below its own floor, and then goes silent.

use rorqual_protocol::Message;
use rorqual_types::{Digest, Edge, MemberSet};

use super::{Adversary, Command, Context};

#[derive(Default)]
pub(super) struct Dangling {
    /// The dangling vertex has been sent, so nothing more leaves.
    is_silent: bool,
}

impl Adversary for Dangling {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let me = context.config.me;
        let below = context.member.floor().previous();
        match &message {
            _ if self.is_silent => {}
            Message::Vertex(own)
                if below.round > 4 && below < own.slot().position.previous() && to == context.others() =>
            {
                let mut vertex = own.vertex.clone();
                vertex.weak_edges.push(Edge { slot: below.of(me), digest: Digest([1; 32]) });
                if let Some(vertex) = context.sign_with_own_key(vertex, own.payload.clone()) {
                    context.send(to, Message::Vertex(vertex));
                }
                self.is_silent = true;
                context.commands.push(Command::Crash);
            }
            // Only a vertex's first copy is changed, so no other copy may come before it.
            Message::Vertex(_) if to != context.others() => {}
            _ => context.send(to, message),
        }
    }
}
