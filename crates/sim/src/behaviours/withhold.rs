//! Sends each vertex to only as many correct members as it needs for a quorum, and helps nobody fetch it.
//!
//! Only those members get the faulty ones' votes for it. If it hides votes, as in the paper's appendix, only one does.
//! Correct members' vertices get no vote from it.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

pub(super) struct Withhold {
    pub hides_votes: bool,
}

impl Adversary for Withhold {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let chosen = context.bare_quorum(context.correct().iter());
        match message {
            Message::Vertex(_) => context.send(to & chosen, message),
            Message::Votes(votes) => {
                let shown = if self.hides_votes { context.accomplices_and_one() } else { chosen };
                let (hidden, open) =
                    votes.iter().partition(|it| context.scenario.faulty.contains(it.ballot.slot.author));
                context.send(to & shown, Message::Votes(hidden));
                context.send(to & context.scenario.faulty, Message::Votes(open));
            }
            _ => context.send_unhelpfully(to, message),
        }
    }
}
