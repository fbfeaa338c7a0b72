//! Sends each vertex to only as many correct members as it needs for a quorum, and helps nobody fetch it.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

pub(super) struct Withhold;

impl Adversary for Withhold {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if !matches!(message, Message::Vertex(_)) {
            return context.send_unhelpfully(to, message);
        }
        let mut chosen = context.scenario.faulty;
        for member in context.correct().iter() {
            if !context.committee().is_quorum(chosen) {
                chosen.insert(member);
            }
        }
        context.send(to & chosen, message);
    }
}
