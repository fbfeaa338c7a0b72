//! Follows no plan. It sends well-formed, well-signed messages of every kind with seeded fields, and drops, delays and
//! replays its member's own. If its enclave is broken, it also signs rivals, and does the same in the recovery.

mod fields;
mod messages;
mod recovery;

use rand::Rng;
use rand::seq::IndexedRandom;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use super::broken::send_with_rivals;
use super::{Adversary, Context};
use crate::random::pick;

const KEPT_MESSAGES: usize = 128;

/// The rates say how often the adversary does each thing. They are drawn once a run, so that some runs are mild and go
/// far.
#[derive(Clone, Copy)]
struct Rates {
    drops: f64,
    delays: f64,
    messages_per_tick: usize,
}

#[derive(Default)]
pub(super) struct Chaos {
    rates: Option<Rates>,
    breaks_enclave: bool,
    /// These are the latest messages of a recovery that it has received. It holds at most `KEPT_MESSAGES`.
    seen_in_recovery: Vec<Message>,
    /// It answers this many more of those before its next tick. Without a limit, each answer could bring several more.
    answers_left: usize,
    /// This is a sample of its own and others' messages, for replays and for what only a quorum can sign. It holds at
    /// most `KEPT_MESSAGES`.
    seen: Vec<Message>,
}

impl Chaos {
    pub fn with_broken_enclave() -> Self {
        Self { breaks_enclave: true, ..Self::default() }
    }

    /// Answers a message that comes during a recovery with a random one, since ticks are too rare for that.
    fn disturb_recovery(&mut self, context: &mut Context, message: &Message) {
        if self.seen_in_recovery.len() == KEPT_MESSAGES {
            self.seen_in_recovery.remove(0);
        }
        self.seen_in_recovery.push(message.clone());
        let Some(left) = self.answers_left.checked_sub(1) else { return };
        self.answers_left = left;
        let to = context.any_members() & context.correct();
        recovery::draw(context, &self.seen_in_recovery).into_iter().for_each(|message| context.send(to, message));
    }

    fn rates(&mut self, context: &mut Context) -> Rates {
        *self.rates.get_or_insert_with(|| Rates {
            drops: pick(context.random, &[0.0, 0.02, 0.3]),
            delays: pick(context.random, &[0.0, 0.1, 0.5]),
            messages_per_tick: pick(context.random, &[1, 4, 12]),
        })
    }

    fn keep(&mut self, context: &mut Context, message: &Message) {
        let is_common =
            matches!(message, Message::Haves(_) | Message::Ack { .. } | Message::TipSignature(..) | Message::Votes(_));
        if !context.random.random_ratio(1, if is_common { 64 } else { 4 }) {
            return;
        }
        if self.seen.len() == KEPT_MESSAGES {
            self.seen.swap_remove(context.random.random_range(0..KEPT_MESSAGES));
        }
        self.seen.push(message.clone());
    }
}

impl Adversary for Chaos {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let rates = self.rates(context);
        self.keep(context, &message);
        let to = to.filter(|_| !context.random.random_bool(rates.drops));
        let late = to.filter(|_| context.random.random_bool(rates.delays));
        if !late.is_empty() {
            let after_us = context.random.random_range(0..8 * context.scenario.delta_us);
            context.send_after(after_us, late, message.clone());
        }
        if self.breaks_enclave {
            send_with_rivals(context, to - late, message)
        } else {
            context.send(to - late, message)
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        self.keep(context, message);
        if context.member.freeze_step().is_some() && context.correct().contains(from) {
            self.disturb_recovery(context, message);
        }
        !context.would_alarm_member(message)
    }

    /// Sends random messages. It stops when the load does, or the run would never drain.
    fn tick(&mut self, context: &mut Context) {
        if context.now_us >= context.scenario.load_ends_us() {
            return;
        }
        self.answers_left = 4 * self.rates(context).messages_per_tick;
        for _ in 0..self.rates(context).messages_per_tick {
            let to = if context.random.random() { context.others() } else { context.any_members() & context.others() };
            let messages = match self.seen.choose(context.random).filter(|_| context.random.random_ratio(1, 4)) {
                Some(Message::Vertex(it)) if it.slot().author != context.config.me => vec![Message::Relay(it.clone())],
                Some(seen) => vec![seen.clone()],
                None => messages::draw(context, &self.seen),
            };
            messages.into_iter().for_each(|message| context.send(to, message));
        }
    }
}
