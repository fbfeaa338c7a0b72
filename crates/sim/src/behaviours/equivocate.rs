//! Has no enclave, signs two vertices for each slot, and votes for every vertex that it is shown.

use rand::Rng;
use rand::seq::SliceRandom;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use super::{Adversary, Context};

pub(super) struct Equivocate;

impl Adversary for Equivocate {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let Message::Vertex(own) = message else { return context.send_unhelpfully(to, message) };
        let payload = context.junk();
        let versions = [own.clone(), context.sign_with_host_key(own.vertex.clone(), payload)];
        let mut correct: Vec<_> = context.correct().iter().collect();
        correct.shuffle(context.random);

        // The member's own version can just be endorsed, so that it goes on. Sometimes each side gets the other's too.
        let most = context.bare_quorum(correct.into_iter());
        let sides = [most, context.committee().everyone() - most];
        for (side, version) in sides.into_iter().zip(&versions) {
            context.send(to & side, Message::Vertex(version.clone()));
            version.endorsement.offer().inspect(|offer| context.send(to & side, context.vote_for(offer.ballot)));
        }
        if context.random.random() {
            let after_us = context.random.random_range(0..context.scenario.delta_us);
            for (side, version) in sides.into_iter().zip(versions) {
                context.send_after(after_us, to - side, Message::Vertex(version));
            }
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        let offer = match message {
            Message::Vertex(vertex) => vertex.endorsement.offer(),
            Message::Chunk(chunk) if chunk.holder == context.config.me => Some(chunk.offer),
            _ => None,
        };
        if let Some(offer) = offer.filter(|_| context.scenario.faulty.contains(from)) {
            for half in [context.odd_half(), context.others() - context.odd_half()] {
                let after_us = context.random.random_range(0..context.scenario.delta_us / 10);
                context.send_after(after_us, half, context.vote_for(offer.ballot));
            }
        }
        !context.would_alarm_member(message)
    }
}
