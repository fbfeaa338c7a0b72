//! An era's members and settings, as operators set and read them.

use std::time::Duration;

use anyhow::{Context, Result};
use rorqual_api::sealer::random;
use rorqual_node::fault_tolerance_warning;
use rorqual_types::crypto::Curve25519;
use rorqual_types::policy::AcceptedEnclave;
use rorqual_types::{Digest, Genesis, Seat, Setting};

pub fn set_software_enclaves(terms: &mut Genesis, are_allowed: bool) {
    terms.set(Setting::AllowSoftwareEnclaves);
    terms.settings.retain(|setting| are_allowed || *setting != Setting::AllowSoftwareEnclaves);
}

pub fn deal_coin(terms: &mut Genesis) -> Result<()> {
    eprintln!("This machine deals Bullshark's coin and could predict it, which can cost liveness but never safety.");
    terms.deal_coin(&Curve25519, &*random()?).context("cannot deal the coin")
}

pub fn describe(terms: &Genesis) -> Vec<String> {
    members(terms).into_iter().chain(settings(terms)).collect()
}

/// The members that will be, and all else that differs.
pub fn describe_change(before: &Genesis, after: &Genesis) -> Vec<String> {
    let facts = |terms: &Genesis| terms.committee.seats().iter().map(seat).chain(settings(terms)).collect::<Vec<_>>();
    let (old, new) = (facts(before), facts(after));
    let gone = old.iter().filter(|fact| !new.contains(fact)).map(|fact| format!("- {fact}"));
    let come = new.iter().filter(|fact| !old.contains(fact)).map(|fact| format!("+ {fact}"));
    gone.chain(come).chain(["\nThe members will be:".into()]).chain(members(after)).collect()
}

fn members(terms: &Genesis) -> Vec<String> {
    let seats = terms.committee.seats().iter().enumerate().map(|(index, it)| format!("member {index}: {}", seat(it)));
    seats.chain(warning(terms)).collect()
}

pub fn warning(terms: &Genesis) -> Option<String> {
    fault_tolerance_warning(&terms.committee).map(|warning| format!("warning: {warning}"))
}

fn seat(Seat { identity, weight, address }: &Seat) -> String {
    let (signing, exchange) = (hex::encode(identity.signing.0), hex::encode(identity.exchange.0));
    format!("{address}, weight {weight}\n    signing key  {signing}\n    exchange key {exchange}")
}

fn settings(terms: &Genesis) -> Vec<String> {
    let mut lines = vec![
        format!("rules {}", terms.rules().number()),
        format!("{} broadcast, {} order", terms.broadcast().name(), terms.order().name()),
        format!("delta {}", humantime::format_duration(Duration::from_micros(terms.delta_us))),
        format!("collection depth {} rounds", terms.collection_depth_rounds),
        format!("a checkpoint every {} rounds", terms.checkpoint_interval_rounds),
    ];
    lines.extend(terms.coin_key().map(|key| format!("coin {}", Digest::of("coin", &(key, terms.coin_parts())))));
    lines.extend(
        terms.void_from().map(|it| format!("earlier sealing keys dropped, their envelopes void from commit {it}")),
    );
    if terms.allows_software_enclaves() {
        lines.push("software enclaves, which protect against no malicious operator".into());
    }
    lines.extend(terms.accepted_enclaves().iter().map(enclave));
    lines
}

fn enclave(enclave: &AcceptedEnclave) -> String {
    rorqual_api::files::enclaves::render_enclave(enclave).split_whitespace().collect::<Vec<_>>().join(" ")
}
