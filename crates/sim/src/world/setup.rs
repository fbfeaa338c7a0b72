//! Makes a scenario's committee and machines, and starts them.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rorqual_protocol::Config;
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Order, Seat, Setting};

use super::World;
use super::parts::{Eras, Host, LeaderDelay, Load, Network, Operators, Queue, SimEvent};
use crate::behaviours::tamper_with;
use crate::checks::Checks;
use crate::machine::{Cheap, VirtualEnclave};
use crate::measurement::Metrics;
use crate::random::Random;
use crate::scenario::Scenario;

impl World {
    /// Returns a world at time 0, with every machine started and the scenario's load and faults scheduled.
    pub fn new(scenario: Scenario) -> Self {
        let mut random = Random::seed_from_u64(scenario.seed);
        let (chain, configs) = first_era(&scenario, &mut random);
        let size = scenario.machines();
        let eras = Eras::new(&configs);
        let host = |config| Host::new(&scenario, config, VirtualEnclave::new(&chain, &mut random));
        let hosts = configs.into_iter().map(host).collect();
        let mut world = Self {
            chain,
            eras,
            now_us: 0,
            random,
            queue: Queue::new(),
            hosts,
            correct: (0..size as u16).map(MemberId).collect::<MemberSet>() - scenario.faulty,
            recovering: MemberSet::EMPTY,
            unpolled: MemberSet::EMPTY,
            coder: Coder::default(),
            network: Network::new(size, scenario.delays.clone()),
            leader_delay: LeaderDelay::new(scenario.delta_us),
            load: Load::new(size, scenario.transaction_bytes),
            operators: Operators::default(),
            interruptions: scenario.breaking.interruptions.clone(),
            healed_us: scenario.healed_us(),
            checks: Checks::new(&scenario),
            metrics: Metrics::new(&scenario),
            scenario,
        };
        world.record_era(&Arc::clone(&world.chain));
        if world.scenario.resumes || world.scenario.recovers() || !world.scenario.changes.is_empty() {
            world.queue.push(0, SimEvent::OperatorsTick);
        }
        for member in world.machines().iter() {
            world.start(member);
            if world.hosts[member.index()].adversary.is_some() {
                world.queue.push(world.scenario.delta_us, SimEvent::AdversaryTick(member));
            }
        }
        for &(time_us, fault) in &world.scenario.faults {
            world.queue.push(time_us, SimEvent::Fault(fault));
        }
        if world.scenario.load_tps > 0 {
            world.queue.push(0, SimEvent::Load(0));
        }
        world
    }
}

/// Returns the first era's chain, and each machine's configuration.
fn first_era(scenario: &Scenario, random: &mut Random) -> (Arc<Chain>, Vec<Config>) {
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
        let mut config = Config::new(Arc::clone(&chain), me, signer);
        config.has_enclave = scenario.has_enclave(me);
        config.coin_secrets = dealing.as_ref().map(|it| it.secrets_of(chain.committee(), me)).unwrap_or_default();
        config.enclave_outlives_host = !scenario.enclaves_end_with_hosts || scenario.faulty.contains(me);
        config.tuning = scenario.tuning;
        #[cfg(test)]
        {
            config.without_rule = scenario.without_rule;
        }
        if let Some(behaviour) = scenario.behaviour_of(me) {
            tamper_with(&mut config, behaviour);
        }
        config
    };
    let configs = (0..).map(MemberId).zip(signers).map(config).collect();
    (chain, configs)
}
