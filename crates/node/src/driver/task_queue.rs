//! The thread that codes shares and chunks, rebuilds and signs vertices, and answers peers from the store.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};
use rorqual_protocol::Task;

/// More are dropped, and the protocol asks again.
const MAX_OWN_TASKS: usize = 64;
const MAX_TASKS_PER_PEER: usize = 8;

/// For each peer a lane for its requests and one for decoding its vertices, and a last one for this member's own work.
/// They are served in turn.
struct Queues {
    queues: Vec<VecDeque<Task>>,
    next: usize,
    is_closed: bool,
}

pub(crate) struct TaskQueue {
    queues: Mutex<Queues>,
    filled: Condvar,
}

impl TaskQueue {
    pub fn new(members: usize) -> Self {
        Self {
            queues: Mutex::new(Queues { queues: vec![VecDeque::new(); 2 * members + 1], next: 0, is_closed: false }),
            filled: Condvar::new(),
        }
    }

    pub fn push(&self, task: Task) {
        let Queues { queues, .. } = &mut *self.queues.lock();
        let own = (queues.len() - 1, MAX_OWN_TASKS);
        let own = task.decodes_for().map_or(own, |author| (2 * author.index() + 1, MAX_OWN_TASKS));
        let (queue, limit) = task.requester().map_or(own, |peer| (2 * peer.index(), MAX_TASKS_PER_PEER));
        if queues[queue].len() < limit {
            queues[queue].push_back(task);
            self.filled.notify_one();
        }
    }

    pub fn close(&self) {
        self.queues.lock().is_closed = true;
        self.filled.notify_one();
    }

    pub(super) fn take(&self) -> Option<Task> {
        let mut guard = self.queues.lock();
        while !guard.is_closed {
            let Queues { queues, next, .. } = &mut *guard;
            for _ in 0..queues.len() {
                *next = (*next + 1) % queues.len();
                if let Some(task) = queues[*next].pop_front() {
                    return Some(task);
                }
            }
            self.filled.wait(&mut guard);
        }
        None
    }
}
