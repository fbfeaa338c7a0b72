//! Shows one vote to one member alone, hides it behind a vertex that omits its author's last, and stops.
//!
//! It chooses the vote on a change of members, or else one at random.

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet, Payload, Position, Vertex};

use super::{Adversary, Command, Context};

#[derive(Default)]
pub(super) struct Decoy {
    /// This is the round of the vote, once that is chosen. After the decoy is sent it is a round that no vertex has.
    hidden: Option<Position>,
    /// The vote has been sent, so nothing more of the member's leaves.
    has_voted: bool,
}

impl Adversary for Decoy {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let own = message.carried().filter(|slot| slot.author == context.config.me).map(|slot| slot.position);
        if self.hidden.is_none() && context.scenario.changes.is_empty() && context.random.random_ratio(1, 20) {
            self.hidden = own.filter(|_| matches!(message, Message::Vertex(_)));
        }
        match &message {
            _ if self.has_voted => {}
            Message::Vertex(_) if own.is_some() && own == self.hidden => {
                self.has_voted = true;
                context.send(to & context.accomplices_and_one(), message);
            }
            _ => context.send(to, message),
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        let Message::Vertex(theirs) = message else { return true };
        let position = theirs.slot().position;
        if self.hidden.is_none() && theirs.payload.changes().next().is_some() {
            self.hidden = Some(position.next());
        }
        if !self.has_voted || self.hidden != Some(position) {
            return true;
        }
        // Whatever its member has signed for the next slot has never left, so nobody can prove the enclave broken.
        let parents = context.held(position).without(context.config.me).with(from);
        if !context.committee().is_quorum(parents) {
            return true;
        }
        let digest = |author| {
            if author == from { Some(theirs.endorsement.digest()) } else { context.member.digest(position.of(author)) }
        };
        let parents_digest = Vertex::digest_parents(parents.iter().filter_map(digest));
        let vertex = Vertex { parents_digest, ..context.vertex_on(position, parents) };
        if let Some(decoy) = context.sign_with_own_key(vertex, Payload::default()) {
            context.send(context.others(), Message::Vertex(decoy));
        }
        self.hidden = Some(Position::default());
        context.commands.push(Command::Crash);
        false
    }
}
