//! The votes in one slot: at most one from each member.

use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, MemberId, MemberSet};

use crate::message::{Backing, Vote};

/// The votes are in the order of their voters.
#[derive(Default)]
pub(crate) struct Tally(Vec<(MemberId, Vote)>);

fn step(backing: Backing) -> u8 {
    match backing {
        Backing::Signed(_) | Backing::Echo => 0,
        Backing::Ready => 1,
        Backing::Delivered => 2,
    }
}

impl Tally {
    /// A member's vote gives way only to a later step of its own.
    pub fn add(&mut self, voter: MemberId, vote: Vote) {
        if self.of(voter).is_none_or(|held| step(held.backing) < step(vote.backing)) {
            self.replace(voter, vote);
        }
    }

    pub fn replace(&mut self, voter: MemberId, vote: Vote) {
        match self.0.binary_search_by_key(&voter, |(voter, _)| *voter) {
            Ok(nth) => self.0[nth].1 = vote,
            Err(nth) => self.0.insert(nth, (voter, vote)),
        }
    }

    pub fn of(&self, voter: MemberId) -> Option<&Vote> {
        self.0.iter().find(|(member, _)| *member == voter).map(|(_, vote)| vote)
    }

    pub fn ballots(&self) -> Vec<Ballot> {
        let mut ballots = Vec::new();
        for (_, vote) in &self.0 {
            if !ballots.contains(&vote.ballot) {
                ballots.push(vote.ballot);
            }
        }
        ballots
    }

    /// Returns the voters that have come at least as far as `least` with this ballot.
    pub fn backers(&self, ballot: &Ballot, least: Backing) -> MemberSet {
        let backs = |vote: &Vote| vote.ballot == *ballot && step(vote.backing) >= step(least);
        self.0.iter().filter(|(_, vote)| backs(vote)).map(|(voter, _)| *voter).collect()
    }

    pub fn voters(&self, ballot: &Ballot) -> MemberSet {
        self.backers(ballot, Backing::Echo)
    }

    pub fn signatures(&self, ballot: &Ballot) -> impl Iterator<Item = (MemberId, Signature)> {
        self.0.iter().filter_map(move |(voter, vote)| match vote.backing {
            Backing::Signed(signature) if vote.ballot == *ballot => Some((*voter, signature)),
            _ => None,
        })
    }
}
