//! Who the members are, and all quorum arithmetic.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::{BitAnd, BitOr, Range, Sub};
use core::{fmt, iter};

use borsh::{BorshDeserialize, BorshSerialize, io};

use crate::keys::{Identity, PublicKey};
use crate::limits::{MAX_MEMBERS, MAX_TOTAL_WEIGHT};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct MemberId(pub u16);

impl MemberId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One bit a member. An id beyond [`MAX_MEMBERS`] is in no set.
#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct MemberSet(u128);

impl MemberSet {
    pub const EMPTY: Self = Self(0);

    pub fn only(member: MemberId) -> Self {
        Self(1u128.checked_shl(member.0.into()).unwrap_or(0))
    }

    /// Returns whether the member is new to the set.
    pub fn insert(&mut self, member: MemberId) -> bool {
        let before = *self;
        *self = before.with(member);
        *self != before
    }

    pub fn remove(&mut self, member: MemberId) {
        *self = self.without(member);
    }

    pub fn with(self, member: MemberId) -> Self {
        self | Self::only(member)
    }

    pub fn without(self, member: MemberId) -> Self {
        self - Self::only(member)
    }

    pub fn contains(self, member: MemberId) -> bool {
        !(self & Self::only(member)).is_empty()
    }

    pub fn includes(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// In ascending order.
    pub fn iter(self) -> impl Iterator<Item = MemberId> + Clone {
        let mut rest = self.0;
        iter::from_fn(move || {
            let lowest = (rest != 0).then(|| MemberId(rest.trailing_zeros() as u16))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }

    /// The first after `previous`, going round, so that none has a second turn before all have had one.
    pub fn next_after(self, previous: Option<MemberId>) -> Option<MemberId> {
        self.iter().find(|member| Some(*member) > previous).or_else(|| self.iter().next())
    }

    pub fn filter(self, mut keep: impl FnMut(MemberId) -> bool) -> Self {
        self.iter().filter(|&member| keep(member)).collect()
    }
}

impl BitOr for MemberSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for MemberSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for MemberSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<MemberId> for MemberSet {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Self {
        members.into_iter().fold(Self::EMPTY, Self::with)
    }
}

/// Lists the members' numbers, with commas between them.
impl fmt::Display for MemberSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, member) in self.iter().enumerate() {
            write!(f, "{}{member}", if index == 0 { "" } else { ", " })?;
        }
        Ok(())
    }
}

impl fmt::Debug for MemberSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|member| member.0)).finish()
    }
}

/// A member's public record.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seat {
    pub identity: Identity,
    pub weight: u16,
    /// `HOST:PORT`, where it hears its peers.
    pub address: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitteeError {
    #[error("a committee has 1 to {MAX_MEMBERS} members, not {0}")]
    Size(usize),
    #[error("member {0} has weight 0; give it at least 1")]
    NoWeight(MemberId),
    #[error("the weights add up to {0}; keep them at or below {MAX_TOTAL_WEIGHT}")]
    TooHeavy(u32),
    #[error("members {0} and {1} have the same key; give each its own")]
    SharedKey(MemberId, MemberId),
}

/// The members. Every threshold counts weight, so "n" and "f" below are weights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committee {
    seats: Vec<Seat>,
    /// Each member's first unit of weight, then the total.
    bounds: Vec<u32>,
}

impl Committee {
    pub fn new(seats: Vec<Seat>) -> Result<Self, CommitteeError> {
        if !(1..=MAX_MEMBERS).contains(&seats.len()) {
            return Err(CommitteeError::Size(seats.len()));
        }
        let mut bounds = alloc::vec![0];
        let mut total = 0;
        for (index, seat) in seats.iter().enumerate() {
            let member = MemberId(index as u16);
            if seat.weight == 0 {
                return Err(CommitteeError::NoWeight(member));
            }
            if let Some(twin) = seats[..index].iter().position(|other| other.identity.signing == seat.identity.signing)
            {
                return Err(CommitteeError::SharedKey(MemberId(twin as u16), member));
            }
            total += u32::from(seat.weight);
            bounds.push(total);
        }
        if total > MAX_TOTAL_WEIGHT {
            return Err(CommitteeError::TooHeavy(total));
        }
        Ok(Self { seats, bounds })
    }

    pub fn size(&self) -> usize {
        self.seats.len()
    }

    pub fn seats(&self) -> &[Seat] {
        &self.seats
    }

    pub fn seat(&self, member: MemberId) -> Option<&Seat> {
        self.seats.get(member.index())
    }

    pub fn member_with(&self, key: &PublicKey) -> Option<MemberId> {
        self.members().zip(&self.seats).find(|(_, seat)| seat.identity.signing == *key).map(|(member, _)| member)
    }

    pub fn contains(&self, member: MemberId) -> bool {
        member.index() < self.size()
    }

    pub fn everyone(&self) -> MemberSet {
        MemberSet(u128::MAX >> (MAX_MEMBERS - self.size()))
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> + Clone + use<> {
        self.everyone().iter()
    }

    /// n.
    pub fn total_weight(&self) -> u32 {
        self.bounds[self.size()]
    }

    /// f.
    pub fn max_faulty(&self) -> u32 {
        (self.total_weight() - 1) / 3
    }

    /// n−f.
    pub fn quorum(&self) -> u32 {
        self.total_weight() - self.max_faulty()
    }

    /// n−2f: the correct weight in any quorum, and so the shards that must rebuild a vertex.
    pub fn rebuild_threshold(&self) -> u32 {
        self.quorum() - self.max_faulty()
    }

    /// The units of weight, and so the shards, that belong to a member.
    pub fn units(&self, member: MemberId) -> Range<usize> {
        match self.bounds.get(member.index()..member.index() + 2) {
            Some(&[start, end]) => start as usize..end as usize,
            _ => 0..0,
        }
    }

    /// The member that holds a unit of weight, counting round and round.
    pub fn owner(&self, unit: u64) -> MemberId {
        let unit = (unit % u64::from(self.total_weight())) as u32;
        MemberId(self.bounds.partition_point(|start| *start <= unit) as u16 - 1)
    }

    pub fn weight(&self, members: MemberSet) -> u32 {
        let members = members & self.everyone();
        if self.total_weight() as usize == self.size() {
            return members.len() as u32;
        }
        members.iter().map(|member| self.units(member).len() as u32).sum()
    }

    /// At least n−f.
    pub fn is_quorum(&self, members: MemberSet) -> bool {
        self.weight(members) >= self.quorum()
    }

    /// At least f+1.
    pub fn has_correct(&self, members: MemberSet) -> bool {
        self.weight(members) > self.max_faulty()
    }

    /// At least 2f+1.
    pub fn has_correct_majority(&self, members: MemberSet) -> bool {
        self.weight(members) > 2 * self.max_faulty()
    }

    /// At least n−2f.
    pub fn can_rebuild(&self, members: MemberSet) -> bool {
        self.weight(members) >= self.rebuild_threshold()
    }

    /// The highest value that n−f members reach.
    pub fn reached_by_quorum<T: Ord + Copy>(&self, value: impl Fn(MemberId) -> T) -> T {
        self.reached_by(self.quorum(), value)
    }

    /// The highest value that f+1 members reach, and so one that a correct member reaches.
    pub fn reached_by_correct<T: Ord + Copy>(&self, value: impl Fn(MemberId) -> T) -> T {
        self.reached_by(self.max_faulty() + 1, value)
    }

    fn reached_by<T: Ord + Copy>(&self, weight: u32, value: impl Fn(MemberId) -> T) -> T {
        let mut values: Vec<_> = self.members().zip(&self.seats).map(|(it, seat)| (value(it), seat.weight)).collect();
        values.sort_unstable_by_key(|(value, _)| core::cmp::Reverse(*value));
        let mut above = 0;
        let nth = values.iter().position(|(_, own)| {
            above += u32::from(*own);
            above >= weight
        });
        values[nth.unwrap_or(values.len() - 1)].0
    }
}

impl BorshSerialize for Committee {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        self.seats.serialize(writer)
    }
}

impl BorshDeserialize for Committee {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        Self::new(Vec::deserialize_reader(reader)?)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, alloc::format!("{error}")))
    }
}
