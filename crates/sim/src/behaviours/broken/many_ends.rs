//! Drips longer logs, and signs every end and every vote that it is shown, each for a few members only. As the leader
//! it gives some members a second plan. So several ends and plans get a quorum, and only some members know it.

use std::sync::Arc;

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_protocol::plan::Plan;
use rorqual_types::{MemberId, MemberSet};

use super::drip::Drip;
use crate::behaviours::{Adversary, Context};

#[derive(Default)]
pub(in crate::behaviours) struct ManyEnds {
    drip: Drip,
    /// Its member is kept from freezing until the others sign ends, and must then freeze to make plans.
    has_seen_end: bool,
}

/// Returns another valid plan for the same end. It leads to an era with another hash.
fn rival_plan(plan: &Plan) -> Arc<Plan> {
    let mut rival = plan.clone();
    rival.proofs[0].headers.reverse();
    Arc::new(rival)
}

fn some_of(context: &mut Context, members: MemberSet) -> MemberSet {
    members.filter(|_| context.random.random_ratio(1, 3))
}

impl Adversary for ManyEnds {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        match message {
            Message::Proposal { attempt, plan, prepared } => {
                let half = some_of(context, to);
                context.send(half, Message::Proposal { attempt, plan: rival_plan(&plan), prepared: None });
                context.send(to - half, Message::Proposal { attempt, plan, prepared });
            }
            Message::PlanVote(..) | Message::Decision(_) | Message::Resumed { .. } => {}
            Message::Attempt { wish, attempt, .. } => {
                context.send(to, Message::Attempt { wish: wish + 1, attempt, lock: None });
            }
            message => self.drip.send(context, to, message),
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        let echo = match message {
            Message::End(end, _) => Some(Message::End(*end, context.sign_as_host(end))),
            Message::PlanVote(vote, _) => Some(Message::PlanVote(*vote, context.sign_as_host(vote))),
            _ => None,
        };
        if let Some(echo) = echo.filter(|_| context.correct().contains(from)) {
            let to = some_of(context, context.correct());
            context.send(to, echo);
            self.has_seen_end = true;
        }
        self.drip.receive(context, from, message) || (self.has_seen_end && matches!(message, Message::Equivocation(_)))
    }

    fn tick(&mut self, context: &mut Context) {
        self.drip.tick(context);
    }
}
