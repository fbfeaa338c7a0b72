//! Breaks its enclave, and goes on taking vertices while the others freeze, which leaves it the longest log. Once they
//! have begun to sign ends, it shows one of them a round more at a time. It signs nothing in the recovery.

use std::collections::BTreeMap;

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet, Position};

use super::rivals::{deceived, is_breaking, send_rival, send_with_rivals, send_witness, sign_any_tip, stored_vertices};
use crate::behaviours::{Adversary, Context};

#[derive(Default)]
pub(in crate::behaviours) struct Drip {
    /// What each correct member has said of its output.
    outputs: BTreeMap<MemberId, Position>,
    /// The output from which each last asked for a witness.
    asked_from: BTreeMap<MemberId, Position>,
    is_dripping: bool,
}

impl Drip {
    /// Claims one round more than a member has, if this one has it.
    fn drip(&mut self, context: &mut Context) {
        let behind = self.outputs.iter().filter(|(_, output)| **output < context.member.output());
        if let Some((victim, output)) = behind.max_by_key(|(_, output)| **output) {
            let claim = Message::Frozen { output: output.next(), culprits: MemberSet::EMPTY };
            context.send(MemberSet::only(*victim), claim);
        }
    }
}

impl Adversary for Drip {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        match &message {
            Message::Frozen { .. } | Message::Witness { .. } | Message::WitnessEnd { .. } | Message::End(..) => {}
            // A vote that it keeps to itself can commit an anchor for it alone. In the end it shows both vertices.
            Message::Vertex(own) if context.config.has_enclave && is_breaking(context, own.slot().position) => {
                let to = deceived(context).filter(|_| context.random.random());
                send_rival(context, to, own);
                context.send(to, message);
            }
            _ => send_with_rivals(context, to, message),
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        sign_any_tip(context, from, message);
        match message {
            Message::Frozen { output, .. } if context.correct().contains(from) => {
                // It agrees at once, so that nobody waits for it.
                let to = MemberSet::only(from).filter(|_| self.outputs.insert(from, *output).is_none());
                context.send(to, Message::Frozen { output: *output, culprits: MemberSet::EMPTY });
            }
            Message::End(..) if !self.is_dripping => {
                self.is_dripping = true;
                self.drip(context);
            }
            Message::WitnessRequest(request) => {
                // Two rounds decide the next one, unless that needs a later anchor.
                let is_repeat = self.asked_from.insert(from, request.output) == Some(request.output);
                let top = if is_repeat { Position::new(u32::MAX, 0) } else { request.output.plus(2) };
                send_witness(context, from, request, stored_vertices(context, request, top));
                return false;
            }
            _ => {}
        }
        !matches!(message, Message::Equivocation(_))
    }

    fn tick(&mut self, context: &mut Context) {
        if self.is_dripping {
            self.drip(context);
        }
    }
}
