//! Runs two enclaves, shows each to half of the members, and echoes every key that it is shown.

use rorqual_protocol::Message;
use rorqual_protocol::message::Echo;
use rorqual_types::boundary::{KeyClaim, Mode, Platform};
use rorqual_types::{MemberId, MemberSet};

use super::{Adversary, Context};
use crate::machine::VirtualEnclave;

#[derive(Default)]
pub(super) struct CloneEnclave {
    twin: Option<VirtualEnclave>,
}

fn echo(context: &Context, claim: KeyClaim) -> Echo {
    let signature = context.config.signer.sign(&context.config.chain.message(&claim));
    Echo { claim, signer: context.config.me, signature }
}

impl Adversary for CloneEnclave {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let chain = &context.config.chain;
        let twin = self.twin.get_or_insert_with(|| VirtualEnclave::new(chain, context.random));
        let rival = match &message {
            Message::Key { echo: own, .. } => {
                let identity = chain.scheme().signer(&twin.seed).identity();
                let claim = KeyClaim { mode: Mode::Enclave { platform: Platform::Software, identity }, ..own.claim };
                Some(Message::Key { echo: echo(context, claim), evidence: chain.message(&claim).0.to_vec() })
            }
            Message::Vertex(own) => {
                let payload = context.junk();
                context.sign(twin, own.vertex.clone(), payload).map(Message::Vertex)
            }
            _ => None,
        };
        let Some(rival) = rival else { return context.send(to, message) };
        context.send(to & (context.odd_half() | context.scenario.faulty), rival);
        context.send(to - (context.odd_half() - context.scenario.faulty), message);
    }

    fn receive(&mut self, context: &mut Context, _: MemberId, message: &Message) -> bool {
        if let Message::Key { echo: theirs, .. } = message {
            context.send(context.others(), Message::Echo(echo(context, theirs.claim)));
        }
        true
    }
}
