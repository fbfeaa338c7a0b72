//! The thread that codes shares and chunks, rebuilds and signs vertices, and answers peers from the store.

use rorqual_protocol::{Config, Event, Outcome};
use rorqual_store::Reader;
use rorqual_types::erasure::Coder;

use super::{Effects, Inputs};

/// Runs tasks until their queue is closed.
pub(crate) fn run(config: &Config, reader: &Reader, effects: &Effects, inputs: &Inputs) {
    let mut coder = Coder::default();
    while let Some(task) = effects.tasks.take() {
        // A peer that asks and does not read gets no more work done for it.
        if task.requester().is_some_and(|peer| effects.uplink.with(|uplink, _| uplink.is_congested(peer))) {
            continue;
        }
        for outcome in task.run(config, reader, &mut coder) {
            match outcome {
                Outcome::Send { to, message } => {
                    effects.uplink.with(|uplink, now_us| uplink.send(now_us, to, &message))
                }
                Outcome::Scanned(scan) => inputs.send_event(Event::Scanned(scan)),
                Outcome::Made(vertex) => inputs.send_event(Event::Message(vertex)),
            }
        }
    }
}
