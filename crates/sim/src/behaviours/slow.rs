//! Sends each vertex to all at once, as late as the others will still wait for it.

use rorqual_protocol::Message;
use rorqual_types::MemberSet;

use super::{Adversary, Context};

/// Each round earns the others a wait of a sixth of its length. This stays a little within that.
const PARTS: u64 = 6;
const MARGIN_US: u64 = 100;

pub(super) struct Slow;

impl Adversary for Slow {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        let scenario = context.scenario;
        let round_us = scenario.delays.most_us() + 2 * scenario.write_us + scenario.enclave_us;
        let late_us = (round_us / PARTS).saturating_sub(MARGIN_US);
        #[cfg(test)]
        let late_us = scenario.slow_by_us.unwrap_or(late_us);
        context.send_after(if matches!(message, Message::Vertex(_)) { late_us } else { 0 }, to, message);
    }
}
