//! Gets evidence from the platform on a thread of its own. A quote can take half a minute, and signing must not wait.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::thread;

use rorqual_types::Digest;

use crate::Hardware;

/// A host needs evidence for at most two terms at once, and one more to check its collateral by.
const MAX_BINDINGS: usize = 4;

pub(crate) struct Attester {
    hardware: Arc<dyn Hardware + Send + Sync>,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    /// The thread works on the first of these, and runs only while there is one. So no two quotes overlap.
    waiting: VecDeque<Digest>,
    /// Each is given out once, so that a host which asks again gets fresh evidence.
    done: VecDeque<(Digest, Option<Vec<u8>>)>,
}

fn lock(queue: &Mutex<Queue>) -> MutexGuard<'_, Queue> {
    queue.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Attester {
    pub fn new(hardware: Arc<dyn Hardware + Send + Sync>) -> Self {
        Self { hardware, queue: Arc::default() }
    }

    /// Returns what the platform has given for `binding`, or else sees that it is asked.
    pub fn poll(&self, binding: Digest) -> Poll<Option<Vec<u8>>> {
        let mut queue = lock(&self.queue);
        let nth = queue.done.iter().position(|(done, _)| *done == binding);
        if let Some((_, evidence)) = nth.and_then(|nth| queue.done.remove(nth)) {
            return Poll::Ready(evidence);
        }
        if queue.waiting.is_empty() {
            let hardware = Arc::clone(&self.hardware);
            let queue = Arc::clone(&self.queue);
            if thread::Builder::new().spawn(move || work(hardware.as_ref(), &queue, binding)).is_err() {
                return Poll::Ready(None);
            }
        }
        if queue.waiting.len() < MAX_BINDINGS && !queue.waiting.contains(&binding) {
            queue.waiting.push_back(binding);
        }
        Poll::Pending
    }
}

fn work(hardware: &dyn Hardware, queue: &Mutex<Queue>, first: Digest) {
    let mut next = Some(first);
    while let Some(binding) = next {
        let evidence = hardware.evidence(&binding);
        let mut queue = lock(queue);
        if queue.done.len() == MAX_BINDINGS {
            queue.done.pop_front();
        }
        queue.done.push_back((binding, evidence));
        queue.waiting.pop_front();
        next = queue.waiting.front().copied();
    }
}
