//! The event loop: drives each member as the real node does, and shows the checks all that it does.

use std::rc::Rc;
use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rorqual_protocol::{Action, Checked, Config, Event, Message, Outcome, Record, Rule, Write};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::codec::Framed;
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Seat, Setting};

use crate::behaviours::{Adversary, Command, Context};
use crate::cheap_scheme::Cheap;
use crate::checks::Checks;
use crate::disk::Disk;
use crate::faults::Fault;
use crate::host::{Host, VirtualEnclave};
use crate::load::Load;
use crate::metrics::Metrics;
use crate::network::{Fate, Network};
use crate::queue::Queue;
use crate::{Random, Report, Scenario};

/// The length that comes before each message on a real link.
const FRAME_PREFIX_BYTES: usize = 4;

pub(crate) enum Happening {
    Arrival {
        to: MemberId,
        life: u32,
        message: Rc<Checked>,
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
        to: MemberSet,
        message: Box<Message>,
    },
}

pub(crate) struct World {
    pub scenario: Scenario,
    pub chain: Arc<Chain>,
    pub correct: MemberSet,
    pub now_us: u64,
    pub random: Random,
    pub hosts: Vec<Host>,
    pub network: Network,
    /// By member: the peers that it believes it has a link to.
    pub links: Vec<MemberSet>,
    pub held: Vec<(MemberId, Rc<Checked>)>,
    pub load: Load,
    pub checks: Checks,
    pub metrics: Metrics,
    pub queue: Queue<Happening>,
    /// Members with input since their last poll.
    unpolled: MemberSet,
    coder: Coder,
}

impl World {
    pub fn new(scenario: Scenario) -> Self {
        let mut random = Random::seed_from_u64(scenario.seed);
        let (chain, signers) = found_chain(&scenario, &mut random);
        let size = chain.committee().size();
        let hosts = chain.committee().members().zip(signers).map(|(me, signer)| Host {
            config: Config {
                chain: Arc::clone(&chain),
                me,
                signer,
                tuning: scenario.tuning,
                without_rule: scenario.without_rule,
            },
            member: None,
            enclave: VirtualEnclave::new(&chain, &mut random),
            disk: Disk::new(scenario.kept_commits),
            backup: None,
            adversary: scenario.behaviour.filter(|_| scenario.faulty.contains(me)).map(|it| it.adversary()),
            clock_skew_ms: scenario.clock_skews_ms[me.index()],
            write_us: scenario.write_us,
            enclave_us: scenario.enclave_us,
            life: 0,
            enclave_link: 0,
            writing: None,
            queued: Write::default(),
            deadline_us: u64::MAX,
        });
        let mut world = Self {
            hosts: hosts.collect(),
            correct: chain.committee().everyone() - scenario.faulty,
            now_us: 0,
            random,
            network: Network::new(size, scenario.delays.clone()),
            links: vec![MemberSet::EMPTY; size],
            held: Vec::new(),
            load: Load::new(size, scenario.transaction_bytes),
            checks: Checks::new(&scenario, &chain),
            metrics: Metrics::new(&scenario),
            queue: Queue::new(),
            unpolled: MemberSet::EMPTY,
            coder: Coder::default(),
            chain,
            scenario,
        };
        for member in world.chain.committee().members() {
            world.start(member);
            if world.hosts[member.index()].adversary.is_some() {
                world.queue.push(world.scenario.delta_us, Happening::AdversaryTick(member));
            }
        }
        for &(time_us, fault) in &world.scenario.faults {
            world.queue.push(time_us, Happening::Fault(fault));
        }
        if world.scenario.load_tps > 0 {
            world.queue.push(0, Happening::Load(0));
        }
        world
    }

    pub fn run(mut self, mut progress: impl FnMut(u64)) -> Report {
        let delta_us = self.scenario.delta_us;
        let quiet_us = self.scenario.duration_us.max(self.scenario.healed_us()).max(self.now_us);
        let end_us = quiet_us + self.scenario.drain_deltas * delta_us.max(self.scenario.delays.most_us());
        while self.now_us < end_us && self.checks.violations.is_empty() && !self.checks.has_halted {
            self.run_until(self.now_us + delta_us.min(100_000));
            progress(self.now_us);
            if self.now_us > quiet_us && self.is_drained(quiet_us) {
                break;
            }
        }
        if self.checks.has_halted {
            // Long enough for the rest to fork, if they could.
            self.run_until(self.now_us + 20 * delta_us);
        }
        self.check_end(quiet_us);

        let members = self.correct.iter().filter_map(|member| self.hosts[member.index()].member.as_ref());
        Report {
            safe: self.checks.violations.is_empty(),
            violations: self.checks.violations.clone(),
            accepted: self.load.accepted,
            ordered: self.load.ordered,
            lost: self.load.accepted - self.load.ordered,
            term: members.map(|member| member.view().term).max().unwrap_or(0),
            halted: self.checks.has_halted,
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
        let due = self.chain.committee().everyone().filter(|member| self.hosts[member.index()].deadline_us <= next_us);
        for member in (std::mem::take(&mut self.unpolled) | due).iter() {
            self.poll(member);
        }
        true
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Arrival { to, life, message } if self.hosts[to.index()].life == life => self.arrive(to, message),
            Happening::EnclaveRequest { member, link, request } if self.hosts[member.index()].enclave_link == link => {
                let host = &mut self.hosts[member.index()];
                let response = host.enclave.handle(self.now_us, &request);
                self.queue.push(self.now_us + host.enclave_us, Happening::EnclaveResponse { member, link, response });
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
            Happening::AdversarySend { from, to, message } => self.transmit(from, to, *message),
            _ => {}
        }
    }

    fn arrive(&mut self, to: MemberId, checked: Rc<Checked>) {
        let mut is_heard = true;
        self.ask_adversary(to, |adversary, context| {
            is_heard = adversary.receive(context, checked.sender(), checked.message())
        });
        if is_heard {
            self.tell(to, Event::Message(Rc::unwrap_or_clone(checked)));
        }
    }

    pub fn tell(&mut self, member: MemberId, event: Event) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        if let Some(running) = &mut host.member {
            running.handle(now, event);
            self.unpolled.insert(member);
        }
    }

    fn send_load(&mut self, number: u64) {
        let Scenario { load_tps, duration_us, delta_us, loads_faulty, repeats_one_in, .. } = self.scenario;
        let among = if loads_faulty { self.chain.committee().everyone() } else { self.correct };
        let nth = |nth: u64| among.iter().nth(nth as usize % among.len()).expect("a member is correct");
        self.submit(nth(number), number);
        if repeats_one_in.is_some_and(|odds| self.random.random_ratio(1, odds)) {
            let time_us = (self.now_us + self.random.random_range(0..4 * delta_us)).min(duration_us);
            self.queue.push(time_us, Happening::Submission { member: nth(self.random.random::<u32>().into()), number });
        }
        let next_us = (number + 1) * 1_000_000 / load_tps;
        if next_us < duration_us {
            self.queue.push(next_us, Happening::Load(number + 1));
        }
    }

    pub fn submit(&mut self, member: MemberId, number: u64) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        let batch = self.load.transaction(number, self.now_us);
        let id = batch.ids()[0];
        if let Ok(ticket) = running.submit(now, batch) {
            self.unpolled.insert(member);
            if self.correct.contains(member) {
                self.load.await_answer(member, ticket, id);
            }
        }
    }

    fn poll(&mut self, member: MemberId) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        let step = running.poll(now);
        host.deadline_us = running.deadline_us();
        if self.correct.contains(member) {
            self.checks.on_poll(running, member, self.now_us);
            let ever_late = &mut self.metrics.ever_late[member.index()];
            *ever_late = *ever_late | running.late_members();
            for record in step.write.records() {
                if let Record::Vertex(vertex) = record {
                    self.checks.on_vertex(running, member, vertex);
                    // A committee of one sends nothing.
                    if self.links.len() == 1 {
                        self.metrics.on_vertex_sent(self.chain.committee(), vertex.slot(), self.now_us);
                    }
                    self.metrics.on_vertex_held(self.chain.committee(), member, vertex.slot(), self.now_us);
                }
            }
        }
        host.queued.append(step.write);
        self.begin_write(member);
        step.actions.into_iter().for_each(|action| self.act(member, action));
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
            Action::Enclave(request) => {
                self.queue.push(self.now_us, Happening::EnclaveRequest { member, link: host.enclave_link, request });
            }
            Action::Task(task) => {
                for outcome in task.run(&self.chain, member, &host.disk, &mut self.coder) {
                    match outcome {
                        Outcome::Send { to, message } => self.send(member, to, message),
                        Outcome::Rebuilt(checked) => self.tell(member, Event::Message(checked)),
                    }
                }
            }
            Action::Accepted(ticket) => self.load.on_accepted(member, ticket),
            Action::Log { commits, certified } => self.check_log(member, commits, certified),
            Action::Halt(halt) if self.correct.contains(member) => self.checks.on_halt(member, &halt),
            Action::Halt(_) | Action::Notice(_) => {}
        }
    }

    fn send(&mut self, from: MemberId, to: MemberSet, message: Message) {
        if self.hosts[from.index()].adversary.is_some() {
            return self.ask_adversary(from, |adversary, context| adversary.send(context, to, message));
        }
        if self.correct.contains(from)
            && let Some(slot) = self.checks.on_send(from, &message, self.now_us)
        {
            self.metrics.on_vertex_sent(self.chain.committee(), slot, self.now_us);
        }
        self.transmit(from, to, message);
    }

    fn ask_adversary(&mut self, me: MemberId, ask: impl FnOnce(&mut dyn Adversary, &mut Context)) {
        let Host { adversary: Some(adversary), member: Some(member), config, enclave, .. } =
            &mut self.hosts[me.index()]
        else {
            return;
        };
        let (scenario, random, now_us) = (&self.scenario, &mut self.random, self.now_us);
        let mut context =
            Context { scenario, config, member, enclave_seed: enclave.seed, random, now_us, commands: Vec::new() };
        ask(adversary.as_mut(), &mut context);
        for command in context.commands {
            match command {
                Command::Send { to, message, after_us: 0 } => self.transmit(me, to, *message),
                Command::Send { to, message, after_us } => {
                    self.queue.push(now_us + after_us, Happening::AdversarySend { from: me, to, message });
                }
                Command::Inflict(fault) => self.queue.push(now_us, Happening::Fault(fault)),
            }
        }
    }

    /// All receivers would check a message alike, so it is checked once.
    pub fn transmit(&mut self, from: MemberId, to: MemberSet, message: Message) {
        let (to, bytes) = (to & self.links[from.index()], (FRAME_PREFIX_BYTES + message.encoded_len()) as u64);
        self.metrics.wire_bytes += bytes * to.len() as u64;
        let checked = match message {
            Message::Checkpoint(_) if self.scenario.without_rule == Some(Rule::CertifiedCheckpoints) => {
                Checked::unchecked(&self.chain, from, message)
            }
            message => match Checked::new(&self.chain, from, message) {
                Ok(checked) => checked,
                Err(invalid) if self.correct.contains(from) => {
                    return self.checks.fail(format!("correct member {from} sent {invalid}"));
                }
                Err(_) => return,
            },
        };
        let message = Rc::new(checked);
        let mut trace = self.now_us;
        for to in to.iter() {
            match self.network.fate(&mut self.random, from, to, message.message()) {
                Fate::Pass => {
                    let time_us = self.network.arrival_us(&mut self.random, self.now_us, from, to);
                    trace = trace.rotate_left(7) ^ time_us ^ u64::from(to.0);
                    let life = self.hosts[to.index()].life;
                    self.queue.push(time_us, Happening::Arrival { to, life, message: Rc::clone(&message) });
                }
                Fate::Hold => self.held.push((to, Rc::clone(&message))),
                Fate::Drop => {}
            }
        }
        self.metrics.trace.update([trace, bytes << 16 | u64::from(from.0)].map(u64::to_le_bytes).as_flattened());
    }
}

fn found_chain(scenario: &Scenario, random: &mut Random) -> (Arc<Chain>, Vec<Arc<dyn Signer>>) {
    let scheme: &'static dyn Scheme = if scenario.has_cheap_signatures { &Cheap } else { &Curve25519 };
    let signers: Vec<Arc<dyn Signer>> =
        scenario.weights.iter().map(|_| scheme.signer(&random.random()).into()).collect();
    let seat =
        |(signer, &weight): (&Arc<dyn Signer>, _)| Seat { identity: signer.identity(), weight, address: String::new() };
    let committee = Committee::new(signers.iter().zip(&scenario.weights).map(seat).collect());
    let genesis = Genesis {
        delta_us: scenario.delta_us,
        collection_depth_rounds: scenario.collection_depth_rounds,
        checkpoint_interval_rounds: scenario.checkpoint_interval_rounds,
        duplicate_window: scenario.duplicate_window,
        settings: vec![Setting::AllowSoftwareEnclaves],
        ..Genesis::new(random.random(), committee.expect("the scenario's committee is valid"))
    };
    (Arc::new(Chain::new(genesis, scheme).expect("the scenario's genesis is valid")), signers)
}
