//! The member's [`Uplink`], shared by the threads that send and the tasks that write.

use std::sync::Arc;

use parking_lot::Mutex;
use rorqual_link::Uplink;
use rorqual_protocol::{AwaitedOutflow, Config, Outflow};
use rorqual_types::MemberId;
use tokio::sync::Notify;

use crate::util::clock::Clock;

/// The protocol's task runs the uplink's timer too. This says what must wake it before its own deadline.
#[derive(Clone, Copy)]
struct Sleep {
    until_us: u64,
    awaited: AwaitedOutflow,
}

struct State {
    uplink: Uplink,
    /// It is `None` while the protocol's task runs, or has been woken.
    sleep: Option<Sleep>,
}

pub(crate) struct SharedUplink {
    state: Mutex<State>,
    /// Wakes the task that writes to a peer. It is indexed by member.
    writers: Vec<Notify>,
    clock: Clock,
    wake_driver: Box<dyn Fn() + Send + Sync>,
}

impl SharedUplink {
    pub fn new(config: &Config, clock: Clock, wake_driver: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            state: Mutex::new(State { uplink: Uplink::new(Arc::clone(&config.chain), config.me), sleep: None }),
            writers: config.chain.committee().members().map(|_| Notify::new()).collect(),
            clock,
            wake_driver: Box::new(wake_driver),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.clock.monotonic_us()
    }

    /// Runs `work` on the uplink, with the time in microseconds. Whoever then has something to do is woken.
    pub fn with<T>(&self, work: impl FnOnce(&mut Uplink, u64) -> T) -> T {
        self.with_state(|state, now_us| work(&mut state.uplink, now_us))
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State, u64) -> T) -> T {
        let mut guard = self.state.lock();
        let now_us = self.now_us();
        let result = work(&mut guard, now_us);
        let State { uplink, sleep } = &mut *guard;
        uplink.poll(now_us);
        let woken = uplink.take_woken();
        let ended = sleep.take_if(|it| uplink.deadline_us() < it.until_us || it.awaited.is_met(|| uplink.outflow()));
        drop(guard);
        woken.iter().for_each(|peer| self.writers[peer.index()].notify_one());
        if ended.is_some() {
            (self.wake_driver)();
        }
        result
    }

    /// Returns the outflow, and notes that the protocol's task is awake. That task calls it before each poll.
    pub fn outflow(&self) -> Outflow {
        self.with_state(|state, now_us| {
            state.sleep = None;
            state.uplink.poll(now_us);
            state.uplink.outflow()
        })
    }

    /// Notes that the protocol's task is about to sleep until `deadline_us`. Returns when it must wake, which may be
    /// earlier.
    pub fn sleep(&self, deadline_us: u64, awaited: AwaitedOutflow) -> u64 {
        let state = &mut *self.state.lock();
        let is_met = awaited.is_met(|| state.uplink.outflow());
        let until_us = if is_met { 0 } else { deadline_us.min(state.uplink.deadline_us()) };
        state.sleep = Some(Sleep { until_us, awaited });
        until_us
    }

    /// Waits until there may be more to write to a peer.
    pub async fn more_for(&self, peer: MemberId) {
        self.writers[peer.index()].notified().await;
    }
}
