//! Runs as two or three copies of the real member, with one host's key and one enclave's key. Each copy has a side of
//! the correct members to itself, so they equivocate in all that they sign: vertices, commits, ends and plans.

use std::collections::VecDeque;
use std::convert::Infallible;

use rand::Rng;
use rorqual_protocol::{Action, Batch, Checked, Event, Member, Message, Now, Outcome};
use rorqual_types::erasure::Coder;
use rorqual_types::{MemberId, MemberSet};

use super::rivals::{deceived, is_breaking};
use crate::behaviours::{Adversary, Context};
use crate::machine::{Disk, EPOCH_MS, VirtualEnclave};

/// A copy of the member, with a machine of its own on which nothing takes time.
struct Twin {
    member: Member,
    disk: Disk,
    enclave: VirtualEnclave,
    /// It sends to these members only.
    side: MemberSet,
}

#[derive(Default)]
pub(in crate::behaviours) struct Twins {
    /// There are none until the enclave is broken. The machine's own member keeps the members that they do not have.
    twins: Vec<Twin>,
    /// Whether each copy receives from all members, and not only from its side.
    hear_all: bool,
}

fn now(context: &Context) -> Now {
    Now { monotonic_us: context.now_us, unix_ms: EPOCH_MS + context.now_us / 1000 }
}

/// A copy that saw another's vertex would take it for a loss of its own data, and stop.
fn would_alarm(member: &Member, me: MemberId, message: &Message) -> bool {
    match message {
        Message::Status(status) => status.frontier[me.index()] > member.proposed(),
        _ => message.carried().is_some_and(|slot| slot.author == me),
    }
}

impl Twin {
    fn fork(context: &mut Context, side: MemberSet) -> Self {
        let disk = context.disk.clone();
        let member = disk.recover(context.config.clone(), now(context));
        let enclave = VirtualEnclave::from_seed(&context.config.chain, context.enclave.seed);
        let mut twin = Self { member, disk, enclave, side };
        let attached = context.config.has_enclave.then_some(Event::EnclaveConnected);
        twin.run(context, context.others().iter().map(Event::Connected).chain(attached).collect());
        twin
    }

    /// Gives the member these events and all that follow from them.
    fn run(&mut self, context: &mut Context, mut events: VecDeque<Event>) {
        loop {
            events.drain(..).for_each(|event| self.member.handle(now(context), event));
            let step = self.member.poll(now(context));
            let Ok(released) = step.write.persist(|records, _| {
                self.disk.write(records, true);
                Ok::<_, Infallible>(())
            });
            step.actions.into_iter().chain(released).for_each(|action| self.act(context, action, &mut events));
            if events.is_empty() {
                return;
            }
        }
    }

    fn act(&mut self, context: &mut Context, action: Action, events: &mut VecDeque<Event>) {
        match action {
            Action::Send { to, message } => context.send(to & self.side, message),
            Action::Enclave(request) => events.push_back(Event::Enclave(self.enclave.handle(context.now_us, &request))),
            Action::Task(task) => {
                for outcome in task.run(context.config, &self.disk, &mut Coder::default()) {
                    match outcome {
                        Outcome::Send { to, message } => context.send(to & self.side, message),
                        Outcome::Made(checked) => events.push_back(Event::Message(checked)),
                        Outcome::Scanned(scan) => events.push_back(Event::Scanned(scan)),
                    }
                }
            }
            _ => {}
        }
    }
}

impl Twins {
    fn taken(&self) -> MemberSet {
        self.twins.iter().fold(MemberSet::EMPTY, |taken, twin| taken | twin.side)
    }

    fn fork_if_due(&mut self, context: &mut Context) {
        let is_convicted = context.config.chain.genesis().convicted().contains(context.config.me);
        // Twins without an enclave matter only in another member's recovery, so they wait for that.
        let is_due = match context.member.freeze_step() {
            None => !is_convicted && is_breaking(context, context.member.proposed().next()),
            Some(_) => true,
        };
        if self.twins.is_empty() && is_due {
            let first = deceived(context).filter(|_| context.random.random_ratio(3, 4));
            let sides = [first, deceived(context) - first].into_iter().filter(|side| !side.is_empty());
            self.twins = sides.map(|side| Twin::fork(context, side)).collect();
            self.hear_all = context.random.random();
        }
    }
}

impl Adversary for Twins {
    fn send(&mut self, context: &mut Context, to: MemberSet, message: Message) {
        context.send(to - self.taken(), message);
    }

    fn receive(&mut self, context: &mut Context, from: MemberId, message: &Message) -> bool {
        self.fork_if_due(context);
        let me = context.config.me;
        let is_heard_by_all = self.hear_all || context.scenario.faulty.contains(from);
        for twin in self.twins.iter_mut().filter(|twin| is_heard_by_all || twin.side.contains(from)) {
            if !would_alarm(&twin.member, me, message) {
                let checked = Checked::new(&context.config.chain, from, message.clone());
                twin.run(context, checked.into_iter().map(Event::Message).collect());
            }
        }
        let is_heard = is_heard_by_all || !self.taken().contains(from);
        self.twins.is_empty() || (is_heard && !would_alarm(context.member, me, message))
    }

    /// Gives each twin a transaction of its own, so that their vertices differ. That ends with the load, or the run
    /// would never drain.
    fn tick(&mut self, context: &mut Context) {
        for twin in &mut self.twins {
            if context.now_us < context.scenario.load_ends_us() {
                let _ = twin.member.submit(now(context), Batch::new(context.junk()));
            }
            twin.run(context, VecDeque::new());
        }
    }
}
