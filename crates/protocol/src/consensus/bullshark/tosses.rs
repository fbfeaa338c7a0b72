//! The fallback leader of each wave, from the shares of the coin that ride in its last round.

use std::collections::BTreeMap;

use borsh::BorshSerialize;
use rorqual_types::coin::CoinShare;
use rorqual_types::crypto::Statement;
use rorqual_types::{Chain, Digest, MemberId, MemberSet, Position};

use crate::Config;
use crate::dag::Dag;

/// Names a term and a wave, by that wave's last round.
#[derive(BorshSerialize)]
struct Subject(Position);

impl Statement for Subject {
    const TAG: &'static str = "rorqual v1 coin";
}

pub(super) fn own_shares(config: &Config, last_round: Position) -> Vec<u8> {
    let coin = config.chain.scheme().coin();
    let subject = config.chain.message(&Subject(last_round));
    config.coin_secrets.iter().filter_map(|secret| coin.share(secret, &subject)).flatten().collect()
}

/// The shares of one wave's last round.
struct CoinShares<'a> {
    chain: &'a Chain,
    dag: &'a Dag,
    last_round: Position,
}

impl CoinShares<'_> {
    fn of(&self, authors: MemberSet) -> Vec<(usize, CoinShare)> {
        let of_author = |author| {
            let data = self.dag.vertex(self.last_round.of(author)).map_or(&[][..], |held| &held.vertex.attachment);
            self.chain.committee().units(author).zip(data.as_chunks().0.iter().copied())
        };
        authors.iter().flat_map(of_author).collect()
    }

    fn subject(&self) -> Digest {
        self.chain.message(&Subject(self.last_round))
    }

    fn combine(&self, authors: MemberSet) -> Option<Digest> {
        self.chain.scheme().coin().combine(self.chain.genesis().coin_key()?, &self.subject(), &self.of(authors))
    }

    fn are_valid(&self, authors: MemberSet) -> bool {
        let shares = self.of(authors);
        let key = self.chain.genesis().coin_key().unwrap_or_default();
        shares.len() == self.chain.committee().weight(authors) as usize
            && self.chain.scheme().coin().verify_shares(key, &self.subject(), &shares)
    }
}

#[derive(Default)]
struct Toss {
    leader: Option<MemberId>,
    /// The authors whose shares have been checked.
    checked: MemberSet,
    /// Those among them whose shares failed.
    invalid: MemberSet,
}

impl Toss {
    /// A check costs a pairing, so they are checked one by one only if they fail together.
    fn check(&mut self, shares: &CoinShares, authors: MemberSet) {
        let unchecked = authors - self.checked;
        if !unchecked.is_empty() && !shares.are_valid(unchecked) {
            self.invalid = self.invalid | unchecked.filter(|it| !shares.are_valid(MemberSet::only(it)));
        }
        self.checked = self.checked | authors;
    }
}

#[derive(Default)]
pub(super) struct Tosses(BTreeMap<Position, Toss>);

impl Tosses {
    /// Tosses a wave's coin. If that was dealt correctly, any n−f vertices hold f+1 valid shares. None is checked
    /// until a combination fails.
    pub fn leader(&mut self, chain: &Chain, dag: &Dag, last_round: Position) -> Option<MemberId> {
        let committee = chain.committee();
        let shares = CoinShares { chain, dag, last_round };
        let toss = self.0.entry(last_round).or_default();
        while toss.leader.is_none() {
            let mut chosen = MemberSet::EMPTY;
            let mut candidates = (dag.held(last_round) - toss.invalid).iter();
            while !committee.has_correct(chosen) {
                chosen.insert(candidates.next()?);
            }
            if let Some(Digest(value)) = shares.combine(chosen) {
                toss.leader = Some(committee.owner(u64::from_be_bytes(*value.first_chunk()?)));
            } else if toss.checked.includes(chosen) {
                return None;
            } else {
                toss.check(&shares, chosen);
            }
        }
        toss.leader
    }

    /// Returns the leader, and those of the `voters` whose shares are valid, if they are f+1.
    ///
    /// Only their votes count. So any history with enough votes to commit the leader also shows who that is, and a
    /// member that cannot toss the coin need not wait for it.
    pub fn leader_by(
        &mut self,
        chain: &Chain,
        dag: &Dag,
        last_round: Position,
        voters: MemberSet,
    ) -> Option<(MemberId, MemberSet)> {
        let toss = self.0.entry(last_round).or_default();
        toss.check(&CoinShares { chain, dag, last_round }, voters);
        let voters = Some(voters - toss.invalid).filter(|voters| chain.committee().has_correct(*voters))?;
        Some((self.leader(chain, dag, last_round)?, voters))
    }

    pub fn forget_before(&mut self, position: Position) {
        self.0 = self.0.split_off(&position);
    }
}
