//! Sends each vertex to one correct member.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

pub(super) struct Starve;

impl Adversary for Starve {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        match message {
            Message::Vertex(_) => context.send(to & context.accomplices_and_one(), message),
            _ => context.send_unhelpfully(to, message),
        }
    }
}
