//! Sends each vertex to one correct member at once, and to the rest at the last moment that escapes a late mark.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

const MARGIN_US: u64 = 100;

pub(super) struct JustInTime;

impl Adversary for JustInTime {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if !matches!(message, Message::Vertex(_)) {
            return context.send_unhelpfully(to, message);
        }
        let scenario = context.scenario;
        let at_once = context.accomplices_and_one();
        let needed_us = 2 * (scenario.delays.most_us() + scenario.write_us + scenario.enclave_us) + MARGIN_US;
        context.send(to & at_once, message.clone());
        context.send_after((2 * scenario.delta_us).saturating_sub(needed_us), to - at_once, message);
    }
}
