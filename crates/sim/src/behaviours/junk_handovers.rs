//! Hands every member transactions that no client sent, as if they were its surplus.

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_types::{MemberSet, Payload};

use super::{Adversary, Context};

/// Each member gets this many each Δ, which is more than the swarm's slowest uplinks carry.
const TRANSACTIONS: usize = 8;
const TRANSACTION_BYTES: usize = 2000;

pub(super) struct JunkHandovers;

impl Adversary for JunkHandovers {
    fn tick(&mut self, context: &mut Context) {
        if context.now_us >= context.scenario.load_ends_us() {
            return;
        }
        for peer in context.correct().iter() {
            let junk = |_| [&context.random.random::<[u8; 16]>()[..], &[0; TRANSACTION_BYTES - 16]].concat();
            let payload = Payload::from_transactions((0..TRANSACTIONS).map(junk)).expect("they are transactions");
            context.send(MemberSet::only(peer), Message::Handover(payload));
        }
    }
}
