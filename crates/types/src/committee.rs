//! Who the members are, and all quorum arithmetic.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::{BitAnd, BitOr, Range, Sub};
use core::{fmt, iter};

use borsh::{BorshDeserialize, BorshSerialize, io};

use crate::keys::{Identity, PublicKey};
use crate::limits::{MAX_MEMBERS, MAX_TOTAL_WEIGHT};

/// Numbers a member by its place in the committee. Members are numbered anew in each era.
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

/// Holds a set of members, as one bit for each. An id beyond [`MAX_MEMBERS`] is in no set.
#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct MemberSet(u128);

impl MemberSet {
    pub const EMPTY: Self = Self(0);

    pub fn only(member: MemberId) -> Self {
        Self(1u128.checked_shl(member.0.into()).unwrap_or(0))
    }

    /// Adds the member, and returns whether it is new to the set.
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

    /// Returns whether every member of `other` is in this set.
    pub fn includes(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Returns the members in ascending order.
    pub fn iter(self) -> impl Iterator<Item = MemberId> + Clone {
        let mut rest = self.0;
        iter::from_fn(move || {
            let lowest = (rest != 0).then(|| MemberId(rest.trailing_zeros() as u16))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }

    /// Returns the first member after `previous`, wrapping around, so that none has a second turn before all have had
    /// one.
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

/// Holds what a genesis says about one member.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seat {
    pub identity: Identity,
    pub weight: u16,
    /// The member listens for its peers at this `HOST:PORT`.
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

/// Lists the members of an era. Every threshold counts weight, so "n" and "f" below are weights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Committee {
    /// Has 1 to [`MAX_MEMBERS`] seats, by member. Each has some weight, and a signing key of its own.
    seats: Vec<Seat>,
    /// Holds each member's first unit of weight and then the total, so it is one longer than `seats`.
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

    pub fn identities(&self) -> Vec<Identity> {
        self.seats.iter().map(|seat| seat.identity).collect()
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

    /// Returns n, the weight of all members.
    pub fn total_weight(&self) -> u32 {
        self.bounds[self.size()]
    }

    /// Returns f, the most weight that may be faulty.
    pub fn max_faulty(&self) -> u32 {
        (self.total_weight() - 1) / 3
    }

    /// Returns n−f, the weight of a quorum.
    pub fn quorum(&self) -> u32 {
        self.total_weight() - self.max_faulty()
    }

    /// Returns n−2f. That is the least correct weight in a quorum, so this many shards must rebuild a vertex.
    pub fn rebuild_threshold(&self) -> u32 {
        self.quorum() - self.max_faulty()
    }

    /// Returns the units of weight, and so the shards, that belong to a member.
    pub fn units(&self, member: MemberId) -> Range<usize> {
        match self.bounds.get(member.index()..member.index() + 2) {
            Some(&[start, end]) => start as usize..end as usize,
            _ => 0..0,
        }
    }

    /// Returns the member that holds a unit of weight. The number wraps around at the total weight.
    pub fn owner(&self, unit: u64) -> MemberId {
        let unit = (unit % u64::from(self.total_weight())) as u32;
        MemberId(self.bounds.partition_point(|start| *start <= unit) as u16 - 1)
    }

    /// Returns the weight of these members. One that is not in the committee has none.
    pub fn weight(&self, members: MemberSet) -> u32 {
        let members = members & self.everyone();
        if self.total_weight() as usize == self.size() {
            return members.len() as u32;
        }
        members.iter().map(|member| self.units(member).len() as u32).sum()
    }

    /// Returns whether these members hold at least n−f weight.
    pub fn is_quorum(&self, members: MemberSet) -> bool {
        self.weight(members) >= self.quorum()
    }

    /// Returns whether these members hold at least f+1 weight, so that one of them is correct.
    pub fn has_correct(&self, members: MemberSet) -> bool {
        self.weight(members) > self.max_faulty()
    }

    /// Returns whether these members hold at least 2f+1 weight, so that most of it is correct.
    pub fn has_correct_majority(&self, members: MemberSet) -> bool {
        self.weight(members) > 2 * self.max_faulty()
    }

    /// Returns whether these members hold at least n−2f weight, so that their shards rebuild a vertex.
    pub fn can_rebuild(&self, members: MemberSet) -> bool {
        self.weight(members) >= self.rebuild_threshold()
    }

    /// Returns the highest value that members of n−f weight reach.
    pub fn reached_by_quorum<T: Ord + Copy>(&self, value: impl Fn(MemberId) -> T) -> T {
        self.reached_by(self.quorum(), value)
    }

    /// Returns the highest value that members of f+1 weight reach, and so one that a correct member reaches.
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
