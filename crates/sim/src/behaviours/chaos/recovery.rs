//! Draws a message of a recovery. What needs a quorum's signatures is made from the messages that have been seen.

use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use rorqual_protocol::plan::{Attempt, End, Phase, PlanVote};
use rorqual_protocol::witness::WitnessRequest;
use rorqual_protocol::{Archive, Message};
use rorqual_types::Edge;
use rorqual_types::era::Resumption;

use crate::behaviours::Context;
use crate::random::pick;

fn any_attempt(context: &mut Context) -> Attempt {
    pick(context.random, &[0, 0, 1, 1, 2, 3, 5, Attempt::MAX])
}

pub(super) fn draw(context: &mut Context, seen: &[Message]) -> Option<Message> {
    let model = seen.iter().choose(context.random).filter(|_| context.random.random());
    if let Some(message) = model.and_then(|model| vary(context, model)) {
        return Some(message);
    }
    Some(match context.random.random_range(0..9) {
        0 => Message::Frozen { output: context.any_position(), culprits: context.any_members() },
        1 => Message::WitnessRequest(WitnessRequest {
            fetch: context.random.random_range(0..3),
            output: context.any_position(),
            from: context.any_slot(),
            delivered: context.any_list(|it| (it.any_position(), it.any_members())),
        }),
        2 => Message::Witness {
            fetch: context.random.random_range(0..3),
            vertex: context.disk.vertex(context.any_slot())?,
        },
        3 => Message::WitnessEnd {
            fetch: context.random.random_range(0..3),
            page: context.any_slot(),
            more_from: Some(context.any_slot()),
        },
        4 => {
            let end = End { output: context.any_position(), ending: context.any_digest(None) };
            Message::End(end, context.sign_as_host(&end))
        }
        5 => Message::Attempt { wish: any_attempt(context), attempt: any_attempt(context), lock: None },
        6 => {
            let vote =
                PlanVote { phase: Phase::Prepare, attempt: any_attempt(context), plan: context.any_digest(None) };
            Message::PlanVote(vote, context.sign_as_host(&vote))
        }
        7 => Message::Held(context.any_list(|it| Edge { slot: it.any_slot(), digest: it.any_digest(None) })),
        _ => {
            let resumption = Resumption { closing: context.any_digest(None), tip: context.any_tip() };
            let on_tip = context.sign_as_host(&resumption.tip);
            Message::Resumed { resumption, signature: context.sign_as_host(&resumption), on_tip }
        }
    })
}

/// Returns this member's own version of a peer's message.
fn vary(context: &mut Context, model: &Message) -> Option<Message> {
    let size = context.committee().size() as Attempt;
    let led = Attempt::from(context.config.me.0) + size * pick(context.random, &[0, 0, 1, 1000]);
    Some(match model {
        Message::End(end, _) => Message::End(*end, context.sign_as_host(end)),
        Message::PlanVote(vote, _) => {
            let vote = PlanVote { phase: pick(context.random, &[Phase::Prepare, Phase::Confirm]), ..*vote };
            Message::PlanVote(vote, context.sign_as_host(&vote))
        }
        Message::Proposal { plan, .. } => Message::Proposal { attempt: led, plan: Arc::clone(plan), prepared: None },
        Message::Attempt { lock: Some(lock), .. } => {
            Message::Proposal { attempt: led, plan: Arc::clone(&lock.plan), prepared: Some(lock.votes.clone()) }
        }
        Message::WitnessRequest(request) => {
            Message::WitnessEnd { fetch: request.fetch, page: request.from, more_from: None }
        }
        Message::Decision(_) | Message::Equivocation(_) => model.clone(),
        _ => return None,
    })
}
