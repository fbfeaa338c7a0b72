//! `card.toml`: what an operator tells the others of its member, and the genesis that cards make.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_api::files::document::{FORMAT_VERSION, Section, choice};
use rorqual_api::files::enclaves::{self, render_enclave};
use rorqual_api::files::genesis::{MEMBER_KEYS, read_seat, refuse_weak_keys, render_seat};
use rorqual_types::boundary::Platform;
use rorqual_types::policy::AcceptedEnclave;
use rorqual_types::{Committee, Digest, Genesis, Seat, Setting};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card {
    pub seat: Seat,
    /// It is `None` for a member without an enclave.
    pub platform: Option<Platform>,
    /// The genesis must accept these, so that this member's enclave can be certified.
    pub enclaves: Vec<AcceptedEnclave>,
}

impl Card {
    pub const PLATFORMS: [Option<Platform>; 6] = {
        use Platform::{Nitro, Sgx, Snp, Software, Tdx};
        [Some(Software), None, Some(Sgx), Some(Tdx), Some(Snp), Some(Nitro)]
    };

    pub fn platform_name(platform: Option<Platform>) -> &'static str {
        platform.map_or("none", Platform::name)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let mut file = Section::open(path, &[MEMBER_KEYS, &["platform", "enclave"]].concat())?;
        let platform = file
            .field("platform", r#"write "software", "none", "sgx", "tdx", "snp" or "nitro""#)
            .required(|value| choice(value, &Self::PLATFORMS, Self::platform_name))?;
        Ok(Self { seat: read_seat(&mut file)?, platform, enclaves: enclaves::read(&mut file)? })
    }

    pub(super) fn render(&self) -> String {
        let seat = render_seat(&self.seat);
        let platform = Self::platform_name(self.platform);
        let enclaves: String = self.enclaves.iter().map(render_enclave).collect();
        format!(
            "# One Rorqual member, as the others need to know it. It holds no secret.\nversion = {FORMAT_VERSION}\n\n\
             {seat}platform = \"{platform}\"\n\n\
             # On TEE hardware, add the [[enclave]] table that `rorqual attest verify` prints for your enclave.\n{enclaves}"
        )
    }

    /// Adds its enclaves to those that `parameters` accepts.
    pub fn add_enclaves_to(&self, parameters: &mut Genesis) {
        let mut accepted = parameters.accepted_enclaves().to_vec();
        for enclave in &self.enclaves {
            if !accepted.contains(enclave) {
                accepted.push(enclave.clone());
            }
        }
        parameters.set(Setting::AcceptedEnclaves(accepted));
    }

    /// Fails if its enclave could never be certified under `parameters`.
    pub fn check_against(&self, parameters: &Genesis) -> Result<()> {
        let address = &self.seat.address;
        match self.platform.filter(|_| parameters.broadcast().uses_enclaves()) {
            None => {}
            Some(Platform::Software) => ensure!(
                parameters.allows_software_enclaves(),
                "the member at {address} has a software enclave, which would let any member pose as having one; pass \
                 --allow-software-enclaves true to accept that, or give it the platform \"none\""
            ),
            Some(platform) => ensure!(
                parameters.accepted_enclaves().iter().any(|enclave| enclave.platform == platform),
                "the member at {address} is on {}, and no such enclave is accepted; add to its card the [[enclave]] \
                 table that `rorqual attest verify` prints",
                platform.name()
            ),
        }
        Ok(())
    }
}

/// Makes a committee of these seats. Unlike a genesis that is read, it refuses weak keys under any rules, and two
/// members at one address.
pub fn committee_of(seats: Vec<Seat>) -> Result<Committee> {
    let committee = Committee::new(seats)?;
    refuse_weak_keys(&committee)?;
    let mut addresses = HashSet::new();
    for Seat { address, .. } in committee.seats() {
        ensure!(addresses.insert(address.to_ascii_lowercase()), "two members have the address {address}");
    }
    Ok(committee)
}

/// Makes a genesis. The same cards and name give the same one, in whatever order. Members are numbered by address.
pub fn assemble(cards: &[Card], name: &str) -> Result<Genesis> {
    let mut cards: Vec<_> = cards.iter().collect();
    cards.sort_by_key(|card| (&card.seat.address, card.seat.identity.signing));
    let committee = committee_of(cards.iter().map(|card| card.seat.clone()).collect())?;
    let mut genesis = Genesis::new(Digest::of("rorqual v1 assembled nonce", &(name, &committee)).0, committee);
    cards.iter().for_each(|card| card.add_enclaves_to(&mut genesis));
    Ok(genesis)
}
