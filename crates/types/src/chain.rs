//! One era of a network: a committee with its settings, and the changes that led to it.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::iter;

use crate::ancestry::{EarlierEra, Era};
use crate::crypto::{PublicKey, Scheme, Signature, Statement};
use crate::data::commit::CommitHeader;
use crate::data::dealing::Dealing;
use crate::data::era::Succession;
use crate::limits::{MAX_ERAS, MAX_PARAMETERS_BYTES, MAX_RECOVERY_BYTES};
use crate::{Committee, Digest, Genesis, GenesisError, MemberId, Order, Position, Rules, Setting, codec};

/// Holds one era's valid genesis, the scheme that checks signatures under it, and the eras before it.
#[derive(Clone, Debug)]
pub struct Chain {
    genesis: Genesis,
    /// Always equals `genesis.hash()`.
    hash: Digest,
    scheme: &'static dyn Scheme,
    /// Holds the era before, and how it ended. An enclave is told its genesis alone, and so has none.
    past: Option<Arc<(Self, Succession)>>,
}

/// Checks a genesis's values, and from rules 3 on its keys. One with earlier rules may be stored, and must still open.
pub(crate) fn check_genesis(genesis: &Genesis, scheme: &dyn Scheme) -> Result<(), GenesisError> {
    genesis.validate()?;
    if genesis.rules() >= Rules::V3 && scheme.weak_key(&genesis.committee.identities()).is_some() {
        return Err(GenesisError { key: "member", allowed: "keys from `rorqual keygen`, each for one member" });
    }
    Ok(())
}

impl Chain {
    /// Validates `genesis`, and returns a chain that knows of earlier eras only what that genesis says.
    pub fn new(genesis: Genesis, scheme: &'static dyn Scheme) -> Result<Self, GenesisError> {
        check_genesis(&genesis, scheme)?;
        Ok(Self { hash: genesis.hash(), genesis, scheme, past: None })
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// Returns the hash of this era's genesis.
    pub fn hash(&self) -> Digest {
        self.hash
    }

    pub fn committee(&self) -> &Committee {
        &self.genesis.committee
    }

    pub fn scheme(&self) -> &'static dyn Scheme {
        self.scheme
    }

    /// Returns the digest that a signature on `statement` signs. It covers the statement's tag and this era's hash.
    pub fn message<S: Statement>(&self, statement: &S) -> Digest {
        Digest::of(S::TAG, &(self.hash, statement))
    }

    pub fn verify(&self, key: &PublicKey, statement: &impl Statement, signature: &Signature) -> bool {
        self.scheme.verify(key, &self.message(statement), signature)
    }

    /// Returns whether that member's host signed `statement` in this era.
    pub fn verify_host(&self, member: MemberId, statement: &impl Statement, signature: &Signature) -> bool {
        self.committee().seat(member).is_some_and(|seat| self.verify(&seat.identity.signing, statement, signature))
    }

    /// Returns the era that follows this one. The caller has checked `succession`, and made `genesis` from it.
    pub(crate) fn successor(&self, genesis: Genesis, succession: Succession) -> Result<Self, GenesisError> {
        let next = Self { past: Some(Arc::new((self.clone(), succession))), ..Self::new(genesis, self.scheme)? };
        debug_assert_eq!(next.era(), self.era() + 1);
        Ok(next)
    }

    /// Returns the parameters of a change that would change nothing.
    pub fn next_parameters(&self) -> Genesis {
        let mut parameters = Genesis { nonce: self.hash.0, ..self.genesis.clone() };
        let is_of_this_era =
            |it: &Setting| matches!(it, Setting::Ancestry(_) | Setting::VoidFrom(_) | Setting::Recovery(_));
        parameters.settings.retain(|setting| !is_of_this_era(setting));
        parameters
    }

    /// Tells whether a broken enclave leads to a recovery in this era. If not, it halts the members.
    pub fn recovers(&self) -> bool {
        self.genesis.rules() >= Rules::V3
            && self.genesis.order() == Order::Pipelined
            && self.era() + 1 < MAX_ERAS
            && codec::to_vec(&self.next_parameters()).len() + MAX_RECOVERY_BYTES <= MAX_PARAMETERS_BYTES
    }

    /// Tells whether a member may have an enclave in this era.
    pub fn allows_enclave(&self, member: MemberId) -> bool {
        self.genesis.broadcast().uses_enclaves() && !self.genesis.convicted().contains(member)
    }

    pub fn earlier_eras(&self) -> &[EarlierEra] {
        self.genesis.ancestry().map_or(&[], |ancestry| &ancestry.earlier)
    }

    pub fn era(&self) -> Era {
        self.earlier_eras().len() as Era
    }

    /// Returns the hash of the first genesis, which names the network in every era.
    pub fn root(&self) -> Digest {
        self.earlier_eras().first().map_or(self.hash, |first| first.hash)
    }

    /// Returns the succession that began this era, or `None` in the first.
    pub fn succession(&self) -> Option<&Succession> {
        self.past.as_deref().map(|(_, succession)| succession)
    }

    /// Returns this era and then each before it, newest first.
    pub fn eras(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |era| era.past.as_deref().map(|(previous, _)| previous))
    }

    /// Returns the oldest era that this chain holds.
    pub fn first(&self) -> &Self {
        self.eras().last().unwrap_or(self)
    }

    /// Returns the successions that lead from `era` to this one, oldest first.
    pub fn successions_since(&self, era: Era) -> Vec<&Succession> {
        let mut all: Vec<_> = self.eras().take_while(|it| it.era() > era).filter_map(Self::succession).collect();
        all.reverse();
        all
    }

    /// Returns the index of this era's first commit.
    pub fn first_commit(&self) -> u64 {
        self.succession().map_or(0, |succession| succession.tip().commits)
    }

    /// Returns the era whose members certify that commit, as far as this one knows.
    pub fn era_of(&self, commit: u64) -> &Self {
        self.eras().find(|era| era.first_commit() <= commit).unwrap_or(self)
    }

    pub fn member_with(&self, key: &PublicKey) -> Option<MemberId> {
        self.committee().member_with(key)
    }

    /// Returns the dealing of the latest sealing key of an earlier era, with that era, unless the key has been dropped.
    pub fn inherited_key(&self) -> Option<(&Self, &Dealing)> {
        let mut past = self.eras().filter_map(|era| era.past.as_deref());
        let latest = past.find_map(|(era, succession)| Some((era, &succession.closing.key.as_ref()?.dealing)));
        latest.filter(|(era, _)| !self.has_dropped_key(era.era()))
    }

    /// Returns whether this era's enclaves can get a valid copy of the sealing key of `era`, which must have had one. A
    /// copy that has passed through a dealing under rules 1 does not count, since nobody checked it.
    pub fn passes_on_key(&self, era: Era) -> bool {
        let mut between = self.eras().skip(1).take_while(|it| it.era() > era);
        !self.has_dropped_key(era) && between.all(|it| it.genesis.rules() > Rules::V1 || self.has_dropped_key(it.era()))
    }

    /// Returns whether an earlier era's sealing key has been dropped, or that era never had one.
    fn has_dropped_key(&self, era: Era) -> bool {
        self.earlier_eras().get(era as usize).is_some_and(|earlier| !earlier.has_key)
    }

    /// Returns the era of the newest sealing key that was active for a commit. `active_after` is the position after
    /// which this era's own key is active, if it has one.
    pub fn newest_key(&self, commit: &CommitHeader, mut active_after: Option<Position>) -> Option<Era> {
        let own = self.era_of(commit.index).era();
        for era in self.eras() {
            if active_after.is_some_and(|after| era.era() < own || (era.era() == own && after < commit.position)) {
                return Some(era.era());
            }
            if era.genesis.void_from().is_some_and(|from| from <= commit.index) {
                return None;
            }
            active_after = era.succession()?.closing.key.as_ref().map(|key| key.active_after);
        }
        None
    }
}
