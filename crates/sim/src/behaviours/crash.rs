//! Stops soon after the start, without closing its links.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Command, Context};
use crate::faults::Fault;

pub(super) struct Crash;

impl Adversary for Crash {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if matches!(&message, Message::Vertex(vertex) if vertex.slot().position.round >= 3) {
            context.commands.push(Command::Inflict(Fault::Crash { member: context.config.me, noticed: false }));
        }
        context.send(to, message);
    }
}
