//! The event loop: drives each member as the real node does, and shows the checks all that it does.

mod clients;
mod eras;
mod founding;
mod operators;
mod sequel;
mod traffic;
mod uplinks;

use std::rc::Rc;
use std::sync::Arc;

use rorqual_protocol::{Action, Checked, Event, Message, Record};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::coin::CoinSecret;
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, MemberId, MemberSet};

use crate::checks::{Checks, Shown};
use crate::faults::Fault;
use crate::host::Host;
use crate::load::Load;
use crate::metrics::Metrics;
use crate::network::Network;
use crate::queue::Queue;
use crate::scheduler::Delayed;
use crate::{Random, Report, Scenario};
use eras::Era;
use uplinks::ConnectionId;
pub(crate) use uplinks::Sender;

pub(crate) enum Happening {
    Arrival {
        to: MemberId,
        life: u32,
        message: Rc<Checked>,
    },
    Probe {
        to: MemberId,
        life: u32,
        from: ConnectionId,
    },
    Echo {
        to: ConnectionId,
        clock_us: u64,
    },
    EnclaveRequest {
        member: MemberId,
        link: u32,
        request: Request,
    },
    EnclaveResponse {
        member: MemberId,
        link: u32,
        response: Response,
    },
    Written {
        member: MemberId,
        life: u32,
    },
    /// The next transaction of the load.
    Load(u64),
    Submission {
        member: MemberId,
        number: u64,
    },
    Fault(Fault),
    AdversaryTick(MemberId),
    AdversarySend {
        from: MemberId,
        era: usize,
        to: MemberSet,
        message: Box<Message>,
    },
    /// A machine hears of a later era.
    News {
        to: MemberId,
        life: u32,
        chain: Arc<Chain>,
    },
    OperatorsTick,
}

pub(crate) struct World {
    pub scenario: Scenario,
    /// The first era.
    pub chain: Arc<Chain>,
    pub eras: Vec<Era>,
    pub correct: MemberSet,
    pub now_us: u64,
    pub random: Random,
    pub hosts: Vec<Host>,
    pub network: Network,
    longest_delay_us: u64,
    /// By member: the peers that it believes it has a link to.
    pub links: Vec<MemberSet>,
    pub held: Vec<(MemberId, Rc<Checked>)>,
    pub delayed: Vec<Delayed>,
    pub load: Load,
    pub checks: Checks,
    pub metrics: Metrics,
    pub queue: Queue<Happening>,
    /// Members with input since their last poll.
    unpolled: MemberSet,
    coder: Coder,
    /// By machine. In the first era they are in the key files.
    first_coin_secrets: Vec<Vec<CoinSecret>>,
    operators: operators::Operators,
    /// Members that have recovered from the loss of a disk, and do not count as correct yet.
    recovering: MemberSet,
}

impl World {
    pub fn run(mut self, mut progress: impl FnMut(u64)) -> Report {
        let delta_us = self.scenario.delta_us;
        let quiet_us = self.scenario.load_ends_us().max(self.scenario.healed_us()).max(self.now_us);
        let drain_us = self.scenario.drain_deltas * delta_us.max(self.scenario.delays.most_us());
        let end_us = quiet_us + drain_us + self.scenario.upload_us();
        while self.now_us < end_us && self.checks.violations.is_empty() && !self.checks.has_halted {
            self.run_until(self.now_us + delta_us.min(100_000));
            progress(self.now_us);
            self.check_gaps();
            if self.checks.has_halted && self.scenario.resumes && self.eras.len() == 1 {
                self.run_until(quiet_us.max(self.now_us + 20 * delta_us));
                self.resume(false);
            }
            if self.now_us > quiet_us && self.is_drained(quiet_us) {
                break;
            }
        }
        if self.checks.has_halted {
            // Long enough for the rest to fork, if they could.
            self.run_until(self.now_us + 20 * delta_us);
        }
        self.check_end(quiet_us);
        self.check_idleness();

        let members = || self.correct.iter().filter_map(|member| self.hosts[member.index()].member.as_ref());
        Report {
            safe: self.checks.violations.is_empty(),
            violations: self.checks.violations.clone(),
            accepted: self.load.accepted,
            ordered: self.load.ordered,
            lost: self.load.accepted - self.load.ordered,
            term: members().map(|member| member.view().term).max().unwrap_or(0),
            fallback_commits: members().map(|member| member.fallback_commits()).max().unwrap_or(0),
            era: self.latest_era().chain.era(),
            halted: self.checks.has_halted,
            longest_gap_ms: self.checks.gaps.longest_us(self.correct, self.now_us).map(|it| it as f64 / 1000.0),
            coverage: self.checks.coverage.clone().into(),
            ..self.metrics.report(self.correct)
        }
    }

    pub fn run_until(&mut self, time_us: u64) {
        while self.step(time_us) {}
    }

    /// Goes to the next instant, if that is no later than `limit_us`. All its input comes before any poll.
    pub fn step(&mut self, limit_us: u64) -> bool {
        let deadlines = self.hosts.iter().map(|host| host.deadline_us);
        let next_us = deadlines.chain(self.queue.next_us()).min().unwrap_or(u64::MAX).max(self.now_us);
        let next_us = if self.unpolled.is_empty() { next_us } else { self.now_us };
        self.now_us = next_us.min(limit_us);
        if next_us > limit_us {
            return false;
        }
        while let Some(happening) = self.queue.pop_due(self.now_us) {
            self.happen(happening);
        }
        let due = self.machines().filter(|member| self.hosts[member.index()].deadline_us <= next_us);
        for member in (std::mem::take(&mut self.unpolled) | due).iter() {
            self.poll(member);
        }
        self.release_leaders();
        true
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Arrival { to, life, message } if self.hosts[to.index()].life == life => self.arrive(to, message),
            Happening::Probe { to, life, from } if self.hosts[to.index()].life == life => self.echo(to, from),
            Happening::Echo { to, clock_us } => self.on_echo(to, clock_us),
            Happening::EnclaveRequest { member, link, request } if self.hosts[member.index()].enclave_link == link => {
                let host = &mut self.hosts[member.index()];
                let mut response = host.enclave.handle(self.now_us, &request);
                let answered_us = self.now_us + host.enclave_us;
                self.ask_adversary(member, |adversary, context| adversary.answer_for_enclave(context, &mut response));
                self.queue.push(answered_us, Happening::EnclaveResponse { member, link, response });
            }
            Happening::EnclaveResponse { member, link, response }
                if self.hosts[member.index()].enclave_link == link =>
            {
                self.tell(member, Event::Enclave(response));
            }
            Happening::Written { member, life } if self.hosts[member.index()].life == life => self.finish_write(member),
            Happening::Load(number) => self.send_load(number),
            Happening::Submission { member, number } => self.submit(member, number),
            Happening::Fault(fault) => self.inflict(fault),
            Happening::AdversaryTick(member) => {
                self.queue.push(self.now_us + self.scenario.delta_us, Happening::AdversaryTick(member));
                self.ask_adversary(member, |adversary, context| adversary.tick(context));
            }
            Happening::AdversarySend { from, era, to, message } if self.era_at(from) == era => {
                self.transmit(from, to, *message)
            }
            Happening::News { to, life, chain } if self.hosts[to.index()].life == life => self.learn(to, chain),
            Happening::OperatorsTick => self.operate(),
            _ => {}
        }
    }

    pub fn tell(&mut self, member: MemberId, event: Event) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        if let Some(running) = &mut host.member {
            self.checks.work.on_event(member, &event);
            running.handle(now, event);
            self.unpolled.insert(member);
        }
    }

    fn poll(&mut self, member: MemberId) {
        let outflow = self.outflow(member);
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        running.set_outflow(outflow);
        let step = running.poll(now);
        host.deadline_us = running.deadline_us();
        if self.correct.contains(member) {
            self.checks.on_poll(running, &host.config, member, self.now_us);
            let ever_late = &mut self.metrics.ever_late[member.index()];
            *ever_late = *ever_late | running.late_members();
            if let Some(spread) = &mut self.metrics.spread {
                spread.on_poll(running, member, self.now_us);
            }
            for record in step.write.records() {
                if let (Record::Proposed(proposal), Some(spread)) = (record, &mut self.metrics.spread) {
                    proposal.vertices.iter().for_each(|vertex| spread.on_own_vertex(vertex));
                }
                if let Record::Vertex(vertex) = record {
                    self.checks.on_vertex(running, &host.config, vertex);
                    if host.config.chain.era() > 0 {
                        continue;
                    }
                    // A committee of one sends nothing.
                    if self.links.len() == 1 {
                        self.metrics.on_vertex_sent(vertex.slot(), self.now_us);
                    }
                    self.metrics.on_vertex_held(self.chain.committee(), member, vertex.slot(), self.now_us);
                }
            }
        }
        if host.adversary.is_none() {
            step.branches.iter().for_each(|branch| self.checks.coverage.take(*branch));
        }
        host.queued.append(step.write);
        // As in the real driver, a write waits for the vertex that the enclave is signing,
        // so that one sync serves both.
        let is_signing = step.actions.iter().any(|action| matches!(action, Action::Enclave(Request::Disperse { .. })));
        if !is_signing || host.is_enclave_down {
            self.begin_write(member);
        }
        step.actions.into_iter().for_each(|action| self.act(member, action));
        self.write_frames(member);
        self.follow_recovery(member, &step.branches);
    }

    fn begin_write(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        if host.writing.is_none() && !host.queued.is_empty() {
            host.writing = Some(std::mem::take(&mut host.queued));
            self.queue.push(self.now_us + host.write_us, Happening::Written { member, life: host.life });
        }
    }

    fn finish_write(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        let Ok(actions) = host.writing.take().unwrap_or_default().persist(|records, sync| {
            if self.correct.contains(member) {
                self.checks.on_written(&host.config, &records, sync);
            }
            host.disk.write(records, sync);
            Ok::<_, std::convert::Infallible>(())
        });
        self.begin_write(member);
        actions.into_iter().for_each(|action| self.act(member, action));
    }

    fn act(&mut self, member: MemberId, action: Action) {
        let host = &mut self.hosts[member.index()];
        match action {
            Action::Send { to, message } => self.send(member, to, message),
            Action::Stream(_) => self.give_to_uplink(member, &action),
            Action::Enclave(_) if host.is_enclave_down => {}
            Action::Enclave(request) => {
                self.queue.push(self.now_us, Happening::EnclaveRequest { member, link: host.enclave_link, request });
            }
            // As in the real driver, a peer whose link is full of answers gets no more work done for it.
            Action::Task(task)
                if task.requester().zip(host.sender.as_ref()).is_some_and(|(peer, it)| it.is_congested(peer)) => {}
            Action::Task(task) => {
                let outcomes = task.run(&host.config, &host.disk, &mut self.coder);
                self.finish_task(member, outcomes);
            }
            Action::Accepted(ticket) => self.load.on_accepted(member, ticket),
            Action::Log { commits, certified, proved } => self.check_log(member, Shown { commits, certified, proved }),
            Action::Halt(halt) if self.correct.contains(member) => self.checks.on_halt(member, &halt),
            Action::Succession(succession) => self.on_succession(member, &succession),
            Action::Halt(_) | Action::Notice(_) => {}
        }
    }
}
