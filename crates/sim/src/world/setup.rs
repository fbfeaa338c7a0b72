//! Makes a scenario's committee and machines, and starts them.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rorqual_protocol::{Config, Write};
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Order, Seat, Setting};

use super::{Happening, World};
use crate::cheap_scheme::Cheap;
use crate::checks::Checks;
use crate::disk::Disk;
use crate::host::{Host, VirtualEnclave};
use crate::load::Load;
use crate::metrics::Metrics;
use crate::network::Network;
use crate::queue::Queue;
use crate::{Random, Scenario};

impl World {
    pub fn new(scenario: Scenario) -> Self {
        let mut random = Random::seed_from_u64(scenario.seed);
        let (chain, configs) = found_chain(&scenario, &mut random);
        let size = scenario.machines();
        let first_coin_secrets = configs.iter().map(|config| config.coin_secrets.clone()).collect();
        let hosts = (0..).map(MemberId).zip(configs).map(|(me, config)| Host {
            config,
            is_up: false,
            member: None,
            enclave: VirtualEnclave::new(&chain, &mut random),
            disk: Disk::new(scenario.kept_commits.filter(|_| !scenario.archives.contains(me))),
            backup: None,
            adversary: scenario.behaviour_of(me).map(|it| it.adversary()),
            clock_skew_ms: scenario.clock_skews_ms[me.index()],
            write_us: scenario.write_us,
            enclave_us: scenario.enclave_us,
            life: 0,
            enclave_link: 0,
            is_enclave_down: false,
            writing: None,
            queued: Write::default(),
            deadline_us: u64::MAX,
            sender: None,
            busy_until_us: 0,
        });
        let mut world = Self {
            hosts: hosts.collect(),
            correct: (0..size as u16).map(MemberId).collect::<MemberSet>() - scenario.faulty,
            now_us: 0,
            random,
            network: Network::new(size, scenario.delays.clone()),
            longest_delay_us: scenario.delays.most_us(),
            links: vec![MemberSet::EMPTY; size],
            held: Vec::new(),
            delayed: Vec::new(),
            load: Load::new(size, scenario.transaction_bytes),
            checks: Checks::new(&scenario),
            metrics: Metrics::new(&scenario),
            queue: Queue::new(),
            unpolled: MemberSet::EMPTY,
            coder: Coder::default(),
            eras: Vec::new(),
            first_coin_secrets,
            operators: Default::default(),
            recovering: MemberSet::EMPTY,
            chain,
            scenario,
        };
        world.note_era(&Arc::clone(&world.chain));
        if world.scenario.resumes || !world.scenario.changes.is_empty() {
            world.queue.push(0, Happening::OperatorsTick);
        }
        for member in world.machines().iter() {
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
}

fn found_chain(scenario: &Scenario, random: &mut Random) -> (Arc<Chain>, Vec<Config>) {
    let scheme: &'static dyn Scheme = if scenario.has_cheap_signatures { &Cheap } else { &Curve25519 };
    let signers: Vec<Arc<dyn Signer>> =
        (0..scenario.machines()).map(|_| scheme.signer(&random.random()).into()).collect();
    let seat =
        |(signer, &weight): (&Arc<dyn Signer>, _)| Seat { identity: signer.identity(), weight, address: String::new() };
    let committee = Committee::new(signers.iter().zip(&scenario.weights).map(seat).collect());
    let mut genesis = Genesis {
        delta_us: scenario.delta_us,
        collection_depth_rounds: scenario.collection_depth_rounds,
        checkpoint_interval_rounds: scenario.checkpoint_interval_rounds,
        duplicate_window: scenario.duplicate_window,
        settings: vec![Setting::AllowSoftwareEnclaves],
        ..Genesis::new(random.random(), committee.expect("the scenario's committee is valid"))
    };
    genesis.set(Setting::Rules(scenario.rules));
    genesis.set(Setting::Broadcast(scenario.design.broadcast));
    let dealing = (scenario.design.order == Order::Bullshark).then(|| {
        let dealing = scheme.coin().deal(&genesis.committee, &random.random()).expect("a seed deals a coin");
        genesis.set(Setting::Bullshark { coin_key: dealing.key.clone() });
        dealing
    });
    let chain = Arc::new(Chain::new(genesis, scheme).expect("the scenario's genesis is valid"));
    let config = |(me, signer)| {
        let mut config = Config {
            has_enclave: scenario.has_enclave(me),
            coin_secrets: dealing.as_ref().map(|it| it.secrets_of(chain.committee(), me)).unwrap_or_default(),
            enclave_outlives_host: !scenario.enclaves_end_with_hosts || scenario.faulty.contains(me),
            tuning: scenario.tuning,
            without_rule: scenario.without_rule,
            ..Config::new(Arc::clone(&chain), me, signer)
        };
        scenario.behaviour_of(me).inspect(|it| it.tamper_with(&mut config));
        config
    };
    let configs = (0..).map(MemberId).zip(signers).map(config).collect();
    (chain, configs)
}
