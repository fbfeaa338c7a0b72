//! Has its enclave's key, and signs a second vertex for each slot. Its host signs every tip that it is sent.

use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use super::{Adversary, Context};

const HONEST_ROUNDS: u64 = 8;

pub(super) struct StolenKey;

impl Adversary for StolenKey {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        match &message {
            Message::Vertex(own) if own.slot().position.round > HONEST_ROUNDS => {
                let payload = context.junk();
                let deceived = context.odd_half() - context.scenario.faulty;
                if let Some(second) = context.sign_with_own_key(own.vertex.clone(), payload) {
                    context.send(to & deceived, Message::Vertex(second));
                }
                context.send(to - deceived, message);
            }
            Message::Equivocation(_) | Message::TipSignature(..) => {}
            _ => context.send_unhelpfully(to, message),
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        if let (Message::TipSignature(tip, _), true) = (message, context.correct().contains(from)) {
            let signature = context.config.signer.sign(&context.config.chain.message(tip));
            context.send(MemberSet::only(from), Message::TipSignature(*tip, signature));
        }
        !matches!(message, Message::Equivocation(_))
    }
}
