//! The thread that codes shares and chunks, rebuilds and signs vertices, and answers peers from the store.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};
use rorqual_protocol::{Config, Event, Outcome, Task};
use rorqual_store::Reader;
use rorqual_types::erasure::Coder;

use crate::driver::Inputs;
use crate::effects::Effects;

/// More are dropped, and the protocol asks again.
const MAX_OWN_TASKS: usize = 64;
const MAX_TASKS_PER_PEER: usize = 8;

/// For each peer a lane for its requests and one for decoding its vertices, and a last one for this member's own work.
/// They are served in turn.
struct Lanes {
    lanes: Vec<VecDeque<Task>>,
    next: usize,
    is_closed: bool,
}

pub(crate) struct Tasks {
    lanes: Mutex<Lanes>,
    filled: Condvar,
}

impl Tasks {
    pub fn new(members: usize) -> Self {
        Self {
            lanes: Mutex::new(Lanes { lanes: vec![VecDeque::new(); 2 * members + 1], next: 0, is_closed: false }),
            filled: Condvar::new(),
        }
    }

    pub fn push(&self, task: Task) {
        let Lanes { lanes, .. } = &mut *self.lanes.lock();
        let own = (lanes.len() - 1, MAX_OWN_TASKS);
        let own = task.decodes_for().map_or(own, |author| (2 * author.index() + 1, MAX_OWN_TASKS));
        let (lane, limit) = task.requester().map_or(own, |peer| (2 * peer.index(), MAX_TASKS_PER_PEER));
        if lanes[lane].len() < limit {
            lanes[lane].push_back(task);
            self.filled.notify_one();
        }
    }

    pub fn close(&self) {
        self.lanes.lock().is_closed = true;
        self.filled.notify_one();
    }

    fn take(&self) -> Option<Task> {
        let mut guard = self.lanes.lock();
        while !guard.is_closed {
            let Lanes { lanes, next, .. } = &mut *guard;
            for _ in 0..lanes.len() {
                *next = (*next + 1) % lanes.len();
                if let Some(task) = lanes[*next].pop_front() {
                    return Some(task);
                }
            }
            self.filled.wait(&mut guard);
        }
        None
    }
}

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
                Outcome::Scanned(scan) => inputs.tell(Event::Scanned(scan)),
                Outcome::Made(vertex) => inputs.tell(Event::Message(vertex)),
            }
        }
    }
}
