//! Has its enclave's key, and signs a second vertex for each slot. Its host signs every tip that it is sent, and stays
//! silent throughout the recovery.

use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use super::rivals::{send_with_rivals, sign_any_tip};
use crate::behaviours::{Adversary, Context};

pub(in crate::behaviours) struct StolenKey;

impl Adversary for StolenKey {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        if context.member.freeze_step().is_none() && !matches!(message, Message::TipSignature(..)) {
            send_with_rivals(context, to, message);
        }
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        sign_any_tip(context, from, message);
        !matches!(message, Message::Equivocation(_))
    }
}
