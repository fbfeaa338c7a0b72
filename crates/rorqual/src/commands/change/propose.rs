//! `rorqual change propose` writes the next era's parameters for the operators to sign.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::enclaves::read_enclaves;
use rorqual_api::files::text::parse_hex;
use rorqual_api::files::units::parse_address;
use rorqual_node::files::{Card, MemberFolder, Proposal, committee_of, read_chain, write_new};
use rorqual_node::resumption;
use rorqual_types::change::check_parameters;
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Rules, Seat, Setting};

use super::proposal::show;
use crate::options::{of_member, parse_delta, parse_weight};
use crate::parameters::{deal_coin, set_software_enclaves};
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// A member's folder. I below is a member's number in its present era
    folder: PathBuf,
    /// Where to write the change
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Add the member on this card
    #[arg(long, value_name = "CARD")]
    add: Vec<PathBuf>,
    /// Remove a member. Those after it move up
    #[arg(long, value_name = "I")]
    remove: Vec<u16>,
    /// Give a member's seat to the key on this card
    #[arg(long, value_name = "I=CARD", value_parser = of_member(|path| Ok(PathBuf::from(path))))]
    replace: Vec<(MemberId, PathBuf)>,
    /// Give a member another weight
    #[arg(long, value_name = "I=WEIGHT", value_parser = of_member(parse_weight))]
    weight: Vec<(MemberId, u16)>,
    /// Give a member another address
    #[arg(long, value_name = "I=HOST:PORT", value_parser = of_member(parse_address))]
    address: Vec<(MemberId, String)>,
    /// Let a member that was convicted of breaking an enclave use one again
    #[arg(long, value_name = "I")]
    pardon: Vec<u16>,
    /// Accept the enclaves in this file of [[enclave]] tables
    #[arg(long, value_name = "FILE")]
    accept: Vec<PathBuf>,
    /// No longer accept enclaves with this measurement
    #[arg(long, value_name = "HEX")]
    refuse: Vec<String>,
    /// Whether any member may use a software enclave. A software enclave does not protect against a malicious operator
    #[arg(long, value_name = "BOOL")]
    allow_software_enclaves: Option<bool>,
    /// Another Δ
    #[arg(long, value_parser = parse_delta)]
    delta: Option<Duration>,
    /// For a halted network: go on from the last commit that this member, which must be stopped, holds as certified
    #[arg(long)]
    resume: bool,
    /// For a sealing key that cannot be restored: every envelope that this member has not opened becomes void
    #[arg(long, requires = "resume")]
    drop_sealing_key: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let chain = read_chain(&args.folder)?;
    let parameters = args.parameters(&chain)?;
    check_parameters(&chain, &parameters).context("this change cannot be made")?;
    let proposal = if args.resume {
        Proposal::Resumed(
            resumption::propose(&MemberFolder::load(&args.folder)?, parameters, args.drop_sealing_key)?.into(),
        )
    } else {
        Proposal::Ordered(parameters.into())
    };
    write_new(&args.out, &proposal.render())?;
    show(&chain, &proposal)?;
    let committee = chain.committee();
    let quorum = committee.quorum();
    let total = committee.total_weight();
    print(&format!("Wrote {}. Members with weight {quorum} of {total} must sign it.", args.out.display()))
}

impl Args {
    fn parameters(&self, chain: &Chain) -> Result<Genesis> {
        let mut parameters = chain.next_parameters();
        parameters.set(Setting::Rules(Rules::NEWEST));
        let (seats, cards) = self.seats(chain)?;
        parameters.committee = committee_of(seats)?;
        parameters.set_convicted(self.still_convicted(chain, &parameters.committee)?);
        parameters.delta_us = self.delta.map_or(parameters.delta_us, |delta| delta.as_micros() as u64);
        self.set_enclaves(&mut parameters)?;
        cards.iter().for_each(|card| card.add_enclaves_to(&mut parameters));
        cards.iter().try_for_each(|card| card.check_against(&parameters))?;
        if parameters.coin_key().is_some() {
            deal_coin(&mut parameters)?;
        }
        Ok(parameters)
    }

    /// Returns the next era's seats, and the cards of those that are new.
    fn seats(&self, chain: &Chain) -> Result<(Vec<Seat>, Vec<Card>)> {
        let mut seats = chain.committee().seats().to_vec();
        let mut cards = Vec::new();
        let last = seats.len() - 1;
        let index = |member: &MemberId| {
            let index = Some(member.index()).filter(|index| *index <= last);
            index.with_context(|| format!("there is no member {member}; era {} has 0 to {last}", chain.era()))
        };
        for (member, path) in &self.replace {
            seats[index(member)?] = cards.push_mut(Card::read(path)?).seat.clone();
        }
        for (member, weight) in &self.weight {
            seats[index(member)?].weight = *weight;
        }
        for (member, address) in &self.address {
            seats[index(member)?].address.clone_from(address);
        }
        let removed = self.remove.iter().map(|member| index(&MemberId(*member))).collect::<Result<Vec<_>>>()?;
        let kept = seats.into_iter().enumerate().filter(|(index, _)| !removed.contains(index));
        let mut seats: Vec<_> = kept.map(|(_, seat)| seat).collect();
        for path in &self.add {
            seats.push(cards.push_mut(Card::read(path)?).seat.clone());
        }
        Ok((seats, cards))
    }

    /// Returns the convicted members that stay and are not pardoned, by their numbers in the `next` committee.
    fn still_convicted(&self, chain: &Chain, next: &Committee) -> Result<MemberSet> {
        let convicted = chain.genesis().convicted();
        for &member in &self.pardon {
            let is_convicted = convicted.iter().any(|it| it.0 == member);
            ensure!(is_convicted, "--pardon: member {member} is not convicted in era {}", chain.era());
        }
        let seats =
            convicted.iter().filter(|it| !self.pardon.contains(&it.0)).filter_map(|it| chain.committee().seat(it));
        Ok(seats.filter_map(|seat| next.member_with(&seat.identity.signing)).collect())
    }

    fn set_enclaves(&self, parameters: &mut Genesis) -> Result<()> {
        let mut accepted = parameters.accepted_enclaves().to_vec();
        for given in &self.refuse {
            let measurement = parse_hex(given).context("--refuse")?;
            let before = accepted.len();
            accepted.retain(|enclave| enclave.measurement != measurement);
            ensure!(accepted.len() < before, "no accepted enclave has the measurement {}", hex::encode(measurement));
        }
        for path in &self.accept {
            let fresh: Vec<_> = read_enclaves(path)?.into_iter().filter(|it| !accepted.contains(it)).collect();
            accepted.extend(fresh);
        }
        parameters.set(Setting::AcceptedEnclaves(accepted));
        self.allow_software_enclaves.inspect(|are_allowed| set_software_enclaves(parameters, *are_allowed));
        Ok(())
    }
}
