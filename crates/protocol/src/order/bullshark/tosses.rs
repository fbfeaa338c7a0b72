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
    let (coin, subject) = (config.chain.scheme().coin(), config.chain.message(&Subject(last_round)));
    config.coin_secrets.iter().filter_map(|secret| coin.share(secret, &subject)).flatten().collect()
}

#[derive(Default)]
struct Toss {
    leader: Option<MemberId>,
    /// Authors whose shares have been checked one by one, and those among them that failed.
    checked: MemberSet,
    false_shares: MemberSet,
}

#[derive(Default)]
pub(super) struct Tosses(BTreeMap<Position, Toss>);

impl Tosses {
    /// Any n−f vertices hold f+1 true shares. A share costs a pairing, so none is checked until a combination fails.
    pub fn leader(&mut self, chain: &Chain, dag: &Dag, last_round: Position) -> Option<MemberId> {
        let (committee, coin, key) = (chain.committee(), chain.scheme().coin(), chain.genesis().coin_key()?);
        let shares_of = |author| -> Vec<(usize, CoinShare)> {
            let data = dag.node(last_round.of(author)).map_or(&[][..], |node| &node.vertex.attachment);
            committee.units(author).zip(data.as_chunks().0.iter().copied()).collect()
        };
        let toss = self.0.entry(last_round).or_default();
        while toss.leader.is_none() {
            let subject = chain.message(&Subject(last_round));
            let mut chosen = MemberSet::EMPTY;
            let mut candidates = (dag.held(last_round) - toss.false_shares).iter();
            while !committee.has_correct(chosen) {
                chosen.insert(candidates.next()?);
            }
            let shares: Vec<_> = chosen.iter().flat_map(shares_of).collect();
            if let Some(Digest(value)) = coin.combine(key, &subject, &shares) {
                toss.leader = Some(committee.owner(u64::from_be_bytes(*value.first_chunk()?)));
            } else if toss.checked.includes(chosen) {
                return None;
            } else {
                let is_true = |author| {
                    let shares = shares_of(author);
                    shares.len() == committee.units(author).len()
                        && shares.iter().all(|(unit, share)| coin.verify_share(key, *unit, &subject, share))
                };
                toss.false_shares = toss.false_shares | (chosen - toss.checked).filter(|author| !is_true(author));
                toss.checked = toss.checked | chosen;
            }
        }
        toss.leader
    }

    pub fn forget_before(&mut self, position: Position) {
        self.0 = self.0.split_off(&position);
    }
}
