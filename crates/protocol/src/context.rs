//! What every part is given: who the member is, the time, its links, and a place to put what should happen.

use std::sync::Arc;

use rorqual_types::boundary::Request;
use rorqual_types::{Chain, Committee, MemberId, MemberSet};

use crate::equivocation::Equivocation;
use crate::record::Fact;
use crate::switch::Switch;
use crate::task::{Task, Work};
use crate::{Action, Branch, Config, Halt, Message, Now, Outflow, Record, Step};

/// Congestion makes a grace longer by at most this many Δ.
const MOST_CONGESTION_DELTAS: u64 = 4;
/// The driver takes a silence longer than this for a dead link.
const LONGEST_HEARTBEAT_US: u64 = 1_000_000;
const SHORTEST_HEARTBEAT_US: u64 = 100_000;

/// How much a restart would have to replay, because it came after the last snapshot.
#[derive(Default)]
pub(crate) struct JournalGrowth {
    pub rounds: u64,
    pub bytes: usize,
    pub transactions: usize,
}

pub(crate) struct Context {
    config: Config,
    now: Now,
    /// The peers to which a link is up. This member is never among them.
    connected: MemberSet,
    outflow: Outflow,
    /// All that the parts have asked for since the last poll ended.
    step: Step,
    /// The earliest time that any part has waited for since the last poll began.
    deadline_us: u64,
    /// Once this is set, it stays for the rest of the era.
    halt: Option<Halt>,
    /// Whether a broken enclave has frozen the member. That too stays for the rest of the era.
    is_frozen: bool,
    /// The proofs of broken enclaves that have come since the last poll, with one for each culprit.
    proofs: Vec<Arc<Equivocation>>,
    growth: JournalGrowth,
}

/// The member passes on here what its driver says. The parts call none of these.
impl Context {
    pub fn new(config: Config, now: Now) -> Self {
        Self {
            config,
            now,
            connected: MemberSet::EMPTY,
            outflow: Outflow::unlimited(0),
            step: Step::default(),
            deadline_us: now.monotonic_us,
            halt: None,
            is_frozen: false,
            proofs: Vec::new(),
            growth: JournalGrowth::default(),
        }
    }

    pub fn set_now(&mut self, now: Now) {
        debug_assert!(now.monotonic_us >= self.now.monotonic_us, "the monotonic clock went back");
        self.now = now;
    }

    pub fn set_connected(&mut self, peers: MemberSet) {
        self.connected = peers;
    }

    pub fn set_outflow(&mut self, outflow: Outflow) {
        self.outflow = outflow;
    }

    /// Forgets the deadline. Each part that still waits for a time names it again during the poll.
    pub fn begin_poll(&mut self, now: Now) {
        self.set_now(now);
        self.deadline_us = u64::MAX;
    }

    pub fn take_step(&mut self) -> Step {
        std::mem::take(&mut self.step)
    }

    pub fn deadline_us(&self) -> u64 {
        self.deadline_us
    }

    /// Takes on a halt that is stored already, or that the next snapshot stores.
    pub fn restore_halt(&mut self, halt: Halt) {
        self.halt = Some(halt);
    }

    /// Returns the proofs that have frozen the member, or have come since. The caller stores them.
    pub fn take_proofs(&mut self) -> Vec<Arc<Equivocation>> {
        std::mem::take(&mut self.proofs)
    }
}

/// These say who the member is, and what its links are like.
impl Context {
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn chain(&self) -> &Chain {
        &self.config.chain
    }

    pub fn committee(&self) -> &Committee {
        self.config.committee()
    }

    pub fn me(&self) -> MemberId {
        self.config.me
    }

    pub fn others(&self) -> MemberSet {
        self.committee().everyone().without(self.me())
    }

    pub fn has_enclave(&self) -> bool {
        self.config.has_enclave
    }

    pub fn switch(&self) -> Switch {
        self.config.switch()
    }

    pub fn connected(&self) -> MemberSet {
        self.connected
    }

    /// Tells whether this member and the peers that it has links to are n−f.
    pub fn is_connected_to_quorum(&self) -> bool {
        self.committee().is_quorum(self.connected.with(self.me()))
    }

    pub fn outflow(&self) -> &Outflow {
        &self.outflow
    }
}

/// These tell the time, and set timers.
impl Context {
    pub fn now_us(&self) -> u64 {
        self.now.monotonic_us
    }

    pub fn unix_ms(&self) -> u64 {
        self.now.unix_ms
    }

    /// Returns Δ, the genesis's bound on a message delay.
    pub fn delta_us(&self) -> u64 {
        self.chain().genesis().delta_us
    }

    pub fn after_deltas(&self, deltas: u64) -> u64 {
        self.now_us() + deltas * self.delta_us()
    }

    /// Returns the time to add to a grace, so that nothing is fetched that is only held up in a queue. To fetch it
    /// would make the queue longer.
    pub fn congestion_us(&self) -> u64 {
        (2 * self.outflow.congestion_us).min(MOST_CONGESTION_DELTAS * self.delta_us())
    }

    /// The member is polled at least this often, so a part needs no timer for a wait that is much longer.
    pub fn heartbeat_period_us(&self) -> u64 {
        (5 * self.delta_us()).clamp(SHORTEST_HEARTBEAT_US, LONGEST_HEARTBEAT_US)
    }

    /// Tells whether a time has come. If it has not, the next poll is no later than that time.
    pub fn is_due(&mut self, time_us: u64) -> bool {
        let is_due = time_us <= self.now_us();
        if !is_due {
            self.wake_at(time_us);
        }
        is_due
    }

    pub fn wake_at(&mut self, time_us: u64) {
        self.deadline_us = self.deadline_us.min(time_us);
    }

    /// Asks for another poll at once, for a part that has already had its turn in this one.
    pub fn poll_again(&mut self) {
        self.wake_at(self.now_us());
    }
}

/// These ask the driver to act. A method named `…once_stored` waits until all records so far are on disk.
impl Context {
    pub fn act(&mut self, action: Action) {
        self.step.actions.push(action);
    }

    pub fn act_once_stored(&mut self, action: Action) {
        self.step.write.then.push(action);
    }

    pub fn send(&mut self, to: MemberSet, message: Message) {
        if !to.is_empty() {
            self.act(Action::Send { to, message });
        }
    }

    pub fn send_once_stored(&mut self, to: MemberSet, message: Message) {
        if !to.is_empty() {
            self.act_once_stored(Action::Send { to, message });
        }
    }

    pub fn reply(&mut self, to: MemberId, message: Message) {
        self.send(MemberSet::only(to), message);
    }

    pub fn reply_once_stored(&mut self, to: MemberId, message: Message) {
        self.send_once_stored(MemberSet::only(to), message);
    }

    pub fn run(&mut self, work: Work) {
        self.act(Action::Task(Task(work)));
    }

    pub fn run_once_stored(&mut self, work: Work) {
        self.act_once_stored(Action::Task(Task(work)));
    }

    pub fn ask_enclave(&mut self, request: Request) {
        self.act(Action::Enclave(request));
    }

    pub fn store(&mut self, record: Record) {
        self.step.write.records.push(record);
    }

    pub fn remember(&mut self, fact: Fact) {
        self.store(Record::Fact(fact));
    }

    /// A part counts here what it stores in bulk, so that the next snapshot comes in time.
    pub fn growth(&mut self) -> &mut JournalGrowth {
        &mut self.growth
    }

    /// Tells the operator.
    pub fn notice(&mut self, text: impl Into<String>) {
        self.act(Action::Notice(text.into()));
    }

    /// Notes that a rare branch was taken, so that the simulator can count it.
    pub fn took(&mut self, branch: Branch) {
        if !self.step.branches.contains(&branch) {
            self.step.branches.push(branch);
        }
    }

    /// Stops the member for the rest of the era. Only the first reason counts.
    pub fn halt(&mut self, halt: Halt) {
        if self.is_halted() {
            return;
        }
        self.remember(Fact::from(&halt));
        if let Halt::BrokenEnclave(proof) = &halt {
            self.send(self.others(), Message::Equivocation(Arc::clone(proof)));
        }
        self.act_once_stored(Action::Halt(halt.clone()));
        self.halt = Some(halt);
    }

    /// Freezes the member until the members have recovered, or halts it where they cannot.
    pub fn on_broken_enclave(&mut self, proof: Arc<Equivocation>) {
        if !self.is_frozen && !self.chain().recovers() {
            return self.halt(Halt::BrokenEnclave(proof));
        }
        self.is_frozen = true;
        self.poll_again();
        if self.proofs.iter().all(|known| known.slot().author != proof.slot().author) {
            self.proofs.push(proof);
        }
    }

    /// Takes on a freeze that is stored already.
    pub fn restore_freeze(&mut self) {
        self.is_frozen = true;
    }

    pub fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    /// Tells whether the member is frozen or has halted. Either way it signs no more vertices or commits.
    pub fn is_stopped(&self) -> bool {
        self.is_frozen || self.is_halted()
    }

    pub fn halt_reason(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn is_halted(&self) -> bool {
        self.halt.is_some()
    }
}
