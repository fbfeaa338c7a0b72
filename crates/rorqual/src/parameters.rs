//! Sets and describes an era's parameters, which are its members and settings.

use std::time::Duration;

use anyhow::{Context, Result};
use rorqual_api::sealer::random;
use rorqual_node::fault_tolerance_warning;
use rorqual_types::crypto::Curve25519;
use rorqual_types::policy::AcceptedEnclave;
use rorqual_types::{Digest, Genesis, Seat, Setting};

pub fn set_software_enclaves(parameters: &mut Genesis, are_allowed: bool) {
    parameters.set(Setting::AllowSoftwareEnclaves);
    parameters.settings.retain(|setting| are_allowed || *setting != Setting::AllowSoftwareEnclaves);
}

pub fn deal_coin(parameters: &mut Genesis) -> Result<()> {
    eprintln!("This machine deals Bullshark's coin and could predict it, which can cost liveness but never safety.");
    parameters.deal_coin(&Curve25519, &*random()?).context("cannot deal the coin")
}

pub fn describe(parameters: &Genesis) -> Vec<String> {
    members(parameters).into_iter().chain(settings(parameters)).collect()
}

/// Returns lines that list all that differs, and then the members that there will be.
pub fn describe_change(before: &Genesis, after: &Genesis) -> Vec<String> {
    let facts = |parameters: &Genesis| {
        parameters.committee.seats().iter().map(seat).chain(settings(parameters)).collect::<Vec<_>>()
    };
    let old = facts(before);
    let new = facts(after);
    let gone = old.iter().filter(|fact| !new.contains(fact)).map(|fact| format!("- {fact}"));
    let come = new.iter().filter(|fact| !old.contains(fact)).map(|fact| format!("+ {fact}"));
    gone.chain(come).chain(["\nThe members will be:".into()]).chain(members(after)).collect()
}

fn members(parameters: &Genesis) -> Vec<String> {
    let convicted = parameters.convicted();
    let describe = |(member, it)| {
        let note = if convicted.contains(member) { "\n    convicted, and may use no enclave" } else { "" };
        format!("member {member}: {}{note}", seat(it))
    };
    parameters.committee.members().zip(parameters.committee.seats()).map(describe).chain(warning(parameters)).collect()
}

/// Returns a warning if the committee has a member whose failure alone would stop the chain.
pub fn warning(parameters: &Genesis) -> Option<String> {
    fault_tolerance_warning(&parameters.committee).map(|warning| format!("warning: {warning}"))
}

fn seat(Seat { identity, weight, address }: &Seat) -> String {
    let signing = hex::encode(identity.signing.0);
    let exchange = hex::encode(identity.exchange.0);
    format!("{address}, weight {weight}\n    signing key  {signing}\n    exchange key {exchange}")
}

fn settings(parameters: &Genesis) -> Vec<String> {
    let mut lines = vec![
        format!("rules {}", parameters.rules().number()),
        format!("{} broadcast, {} order", parameters.broadcast().name(), parameters.order().name()),
        format!("delta {}", humantime::format_duration(Duration::from_micros(parameters.delta_us))),
        format!("collection depth {} rounds", parameters.collection_depth_rounds),
        format!("a checkpoint every {} rounds", parameters.checkpoint_interval_rounds),
    ];
    lines.extend(
        parameters.coin_key().map(|key| format!("coin {}", Digest::of("coin", &(key, parameters.coin_parts())))),
    );
    lines.extend(
        parameters.void_from().map(|it| format!("earlier sealing keys dropped, their envelopes void from commit {it}")),
    );
    if parameters.allows_software_enclaves() {
        lines.push("software enclaves; a software enclave does not protect against a malicious operator".into());
    }
    lines.extend(parameters.accepted_enclaves().iter().map(enclave));
    // They are named by address, since a change can renumber them.
    let convicted = parameters.convicted().iter().filter_map(|member| parameters.committee.seat(member));
    lines.extend(convicted.map(|seat| format!("the member at {} is convicted, and may use no enclave", seat.address)));
    lines
}

fn enclave(enclave: &AcceptedEnclave) -> String {
    rorqual_api::files::enclaves::render_enclave(enclave).split_whitespace().collect::<Vec<_>>().join(" ")
}
