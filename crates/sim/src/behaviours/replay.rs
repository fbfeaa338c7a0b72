//! Sends again, as its own or relayed, what it received long ago. It also sends Echoes that are signed for another
//! chain.

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_protocol::message::Echo;
use rorqual_types::{Chain, Genesis, MemberId, MemberSet};

use super::{Adversary, Context};

const KEPT_MESSAGES: usize = 256;
const REPLAYS_PER_TICK: usize = 8;

#[derive(Default)]
pub(super) struct Replay {
    /// This is a sample of the first messages that it sent or received. It holds at most `KEPT_MESSAGES`.
    seen: Vec<Message>,
}

impl Replay {
    /// Setup messages are rare, and the ones most worth replaying in a later term.
    fn keep(&mut self, context: &mut Context, message: &Message) {
        let is_setup = matches!(message, Message::Key { .. } | Message::Echo(_) | Message::KeyCertificate(_));
        if self.seen.len() < KEPT_MESSAGES && (is_setup || context.random.random_ratio(1, 16)) {
            self.seen.push(message.clone());
        }
    }
}

impl Adversary for Replay {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        self.keep(context, &message);
        if let Message::Echo(echo) = &message {
            let genesis = Genesis { nonce: [9; 32], ..context.config.chain.genesis().clone() };
            let other = Chain::new(genesis, context.config.chain.scheme()).expect("only the nonce differs");
            let signature = context.config.signer.sign(&other.message(&echo.claim));
            context.send(to, Message::Echo(Echo { signature, ..*echo }));
        }
        context.send(to, message);
    }

    fn receive(&mut self, context: &mut Context, _: MemberId, message: &Message) -> bool {
        self.keep(context, message);
        true
    }

    fn tick(&mut self, context: &mut Context) {
        for _ in 0..REPLAYS_PER_TICK.min(self.seen.len()) {
            let message = match self.seen[context.random.random_range(0..self.seen.len())].clone() {
                Message::Vertex(vertex) if vertex.slot().author != context.config.me => Message::Relay(vertex),
                Message::Key { echo, .. } if echo.signer != context.config.me => Message::Echo(echo),
                message => message,
            };
            context.send(context.others(), message);
        }
    }
}
