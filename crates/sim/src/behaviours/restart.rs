//! Keeps replacing its enclave, and so keeps asking for terms. The old enclaves sign whatever they will.

use rorqual_protocol::Message;
use rorqual_types::{MemberId, Vertex};

use super::{Adversary, Command, Context};
use crate::machine::VirtualEnclave;

const TICKS_PER_ENCLAVE: u64 = 12;
const KEPT_ENCLAVES: usize = 2;

#[derive(Default)]
pub(super) struct Restart {
    ticks: u64,
    /// These are its latest old enclaves, newest first. There are at most `KEPT_ENCLAVES`.
    retired: Vec<VirtualEnclave>,
}

impl Adversary for Restart {
    fn tick(&mut self, context: &mut Context) {
        self.ticks += 1;
        if self.ticks.is_multiple_of(TICKS_PER_ENCLAVE) {
            context.commands.push(Command::ReplaceEnclave);
        }
    }

    fn keep_enclave(&mut self, retired: VirtualEnclave) {
        self.retired.insert(0, retired);
        self.retired.truncate(KEPT_ENCLAVES);
    }

    /// Copies the edges of a correct member's vertex, so that its own is valid wherever its key is certified.
    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        let me = context.config.me;
        match message {
            Message::Vertex(model) if context.correct().iter().next() == Some(from) => {
                for enclave in &mut self.retired {
                    let vertex = Vertex { slot: model.slot().position.of(me), ..model.vertex.clone() };
                    if let Some(vertex) = context.sign(enclave, vertex, Default::default()) {
                        context.send(context.others(), Message::Vertex(vertex));
                    }
                }
                true
            }
            _ => true,
        }
    }
}
