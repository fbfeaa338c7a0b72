//! Shows one member its enclave's vertex, and asks the rest to vote for another in the same slot.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

pub(super) struct BothWays;

impl Adversary for BothWays {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let Message::Vertex(own) = &message else { return context.send_unhelpfully(to, message) };
        let payload = context.junk();
        let shown = context.accomplices_and_one();
        context.send(to - shown, Message::Vertex(context.sign_with_host_key(own.vertex.clone(), payload)));
        context.send(to & shown, message);
    }
}
