//! A faulty member runs the real code, and an adversary stands between that and the network.
//!
//! Each behaviour is a file, whose first comment says what the faulty member does. To add one, implement [`Adversary`],
//! name it in [`Behaviour`], and add it to [`adversary_for`].

mod adversary;
mod both_ways;
mod broken;
mod chaos;
mod clone_enclave;
mod context;
mod crash;
mod dangling;
mod decoy;
mod equivocate;
mod false_catch_up;
mod false_dealing;
mod flood;
mod forge;
mod junk_handovers;
mod just_in_time;
mod orphan;
mod replay;
mod restart;
mod short_answers;
mod silent_anchor;
mod slow;
mod starve;
mod withhold;

use rorqual_protocol::Config;

use crate::scenario::Behaviour;
pub(crate) use adversary::Adversary;
pub(crate) use context::{Command, Context};

/// Returns a new adversary that acts out this behaviour.
pub(crate) fn adversary_for(behaviour: Behaviour) -> Box<dyn Adversary> {
    match behaviour {
        Behaviour::Crash => Box::new(crash::Crash),
        Behaviour::Withhold => Box::new(withhold::Withhold { hides_votes: false }),
        Behaviour::HideVotes => Box::new(withhold::Withhold { hides_votes: true }),
        Behaviour::Equivocate => Box::new(equivocate::Equivocate),
        Behaviour::BothWays => Box::new(both_ways::BothWays),
        Behaviour::Slow => Box::new(slow::Slow),
        Behaviour::FalseDealing => Box::new(false_dealing::FalseDealing),
        Behaviour::Decoy => Box::<decoy::Decoy>::default(),
        Behaviour::ShortAnswers => Box::new(short_answers::ShortAnswers),
        Behaviour::JunkHandovers => Box::new(junk_handovers::JunkHandovers),
        Behaviour::Chaos => Box::<chaos::Chaos>::default(),
        Behaviour::Starve => Box::new(starve::Starve),
        Behaviour::JustInTime => Box::new(just_in_time::JustInTime),
        Behaviour::SilentAnchor => Box::new(silent_anchor::SilentAnchor),
        Behaviour::Restart => Box::<restart::Restart>::default(),
        Behaviour::Forge => Box::new(forge::Forge),
        Behaviour::Replay => Box::<replay::Replay>::default(),
        Behaviour::Clone => Box::<clone_enclave::CloneEnclave>::default(),
        Behaviour::StolenKey => Box::new(broken::StolenKey),
        Behaviour::Twins => Box::<broken::Twins>::default(),
        Behaviour::Drip => Box::<broken::Drip>::default(),
        Behaviour::ManyEnds => Box::<broken::ManyEnds>::default(),
        Behaviour::FalseWitness => Box::<broken::FalseWitness>::default(),
        Behaviour::BrokenChaos => Box::new(chaos::Chaos::with_broken_enclave()),
        Behaviour::Flood => Box::new(flood::Flood),
        Behaviour::FalseCatchUp => Box::<false_catch_up::FalseCatchUp>::default(),
        Behaviour::Orphan => Box::new(orphan::Orphan),
        Behaviour::Dangling => Box::<dangling::Dangling>::default(),
    }
}

/// Changes a faulty member's configuration, for what its adversary cannot do by changing messages.
pub(crate) fn tamper_with(config: &mut Config, behaviour: Behaviour) {
    if behaviour == Behaviour::Forge {
        config.coin_secrets.iter_mut().for_each(|secret| secret[31] ^= 1);
    }
}
