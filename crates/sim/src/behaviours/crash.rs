//! Stops soon after the start, without closing its links.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Command, Context};

pub(super) struct Crash;

impl Adversary for Crash {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if matches!(&message, Message::Vertex(vertex) if vertex.slot().position.round >= 3) {
            context.commands.push(Command::Crash);
        }
        context.send(to, message);
    }
}
