//! An adversary stands between a faulty member and the network. By default it changes nothing.

use rorqual_protocol::Message;
use rorqual_types::boundary::Response;
use rorqual_types::{MemberId, MemberSet};

use super::Context;
use crate::machine::VirtualEnclave;

pub(crate) trait Adversary {
    /// Handles a message that the adversary's member wants sent.
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        context.send(to, message);
    }

    /// Sees a message for the member, and returns whether the member gets it.
    fn receive(&mut self, _context: &mut Context, _from: MemberId, _message: &Message) -> bool {
        true
    }

    /// Sees the answer that the enclave is about to give. Only an adversary that has broken the enclave changes it.
    fn answer_for_enclave(&mut self, _context: &mut Context, _response: &mut Response) {}

    /// Runs every Δ.
    fn tick(&mut self, _context: &mut Context) {}

    /// Takes the old enclave, which is still alive, when the member gets a new one.
    fn keep_enclave(&mut self, _retired: VirtualEnclave) {}
}
