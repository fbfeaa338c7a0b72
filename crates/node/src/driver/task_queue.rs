//! The tasks that wait for the worker thread. No peer's tasks can crowd out another's.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};
use rorqual_protocol::Task;

/// Further tasks are dropped, and the protocol asks again.
const MAX_OWN_TASKS: usize = 64;
const MAX_TASKS_PER_PEER: usize = 8;

/// The worker serves these queues in turn.
struct Queues {
    /// Member `i` has queue `2i` for its requests, and `2i + 1` for decoding its vertices. The last queue is for this
    /// member's own work.
    queues: Vec<VecDeque<Task>>,
    /// The search for a task starts after the queue with this index.
    last_served: usize,
    is_closed: bool,
}

pub(crate) struct TaskQueue {
    queues: Mutex<Queues>,
    filled: Condvar,
}

impl TaskQueue {
    pub fn new(members: usize) -> Self {
        Self {
            queues: Mutex::new(Queues {
                queues: vec![VecDeque::new(); 2 * members + 1],
                last_served: 0,
                is_closed: false,
            }),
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

    /// Makes the worker end after its present task.
    pub fn close(&self) {
        self.queues.lock().is_closed = true;
        self.filled.notify_one();
    }

    /// Waits for the next task. Returns `None` once the queue is closed.
    pub(super) fn take(&self) -> Option<Task> {
        let mut guard = self.queues.lock();
        while !guard.is_closed {
            let Queues { queues, last_served, .. } = &mut *guard;
            for _ in 0..queues.len() {
                *last_served = (*last_served + 1) % queues.len();
                if let Some(task) = queues[*last_served].pop_front() {
                    return Some(task);
                }
            }
            self.filled.wait(&mut guard);
        }
        None
    }
}
