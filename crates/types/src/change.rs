//! A change of members or settings, as the transaction that orders it: a marker, then the next era's parameters with a
//! quorum's signatures.

use alloc::vec::Vec;

use crate::chain::check_genesis;
use crate::commit::Certificate;
use crate::crypto::Statement;
use crate::limits::{MAX_ERAS, MAX_PARAMETERS_BYTES};
pub use crate::marker::{CHANGE_MARKER as MARKER, is_change};
use crate::{Chain, Committee, Genesis, GenesisError, Payload, codec};

/// A quorum signs the next era's parameters: a genesis without ancestry, whose nonce is the hash of the present era.
pub type Change = Certificate<Genesis>;

impl Statement for Genesis {
    const TAG: &'static str = "rorqual v1 change";
}

/// Says why a change or a succession may not follow an era.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    #[error("it is not a valid encoding of a change")]
    Malformed,
    #[error("it was proposed for another network, or before the last change; propose it again")]
    OtherEra,
    #[error("it lacks valid signatures from a quorum of the present members")]
    NoQuorum,
    #[error("the members that stay must hold 2f+1 of the weight, both before and after it; change fewer at a time")]
    TooFewStay,
    #[error("too few holders of the sealing key would stay; wait until this era has a key of its own")]
    StrandsKey,
    #[error("`duplicate_window` cannot change")]
    Window,
    #[error("`rules` cannot go back to an earlier version")]
    EarlierRules,
    #[error("only a resumption can drop the sealing key, and not from beyond the log's end")]
    DropsKey,
    #[error("Bullshark's coin is not dealt for the new members")]
    NoCoin,
    #[error("its parameters take over {MAX_PARAMETERS_BYTES} bytes")]
    TooLarge,
    #[error("a network has at most {MAX_ERAS} eras")]
    TooManyEras,
    #[error(transparent)]
    Parameters(#[from] GenesisError),
}

/// Returns whether the members of `one` that are also in `other` hold 2f+1 of its weight. Those members carry the log,
/// the news of the change and their parts of the sealing key into the next era.
fn stays(one: &Committee, other: &Committee) -> bool {
    let is_in_other =
        |member| one.seat(member).is_some_and(|seat| other.seats().iter().any(|it| it.identity == seat.identity));
    one.has_correct_majority(one.everyone().filter(is_in_other))
}

/// Checks that enough holders of the inherited sealing key stay. That matters only to an era without a key of its own
/// yet, which passes on the one that it inherited.
pub fn check_key_holders(chain: &Chain, parameters: &Genesis, has_own_key: bool) -> Result<(), ChangeError> {
    let needs_none = has_own_key || parameters.void_from().is_some();
    let do_stay =
        needs_none || chain.inherited_key().is_none_or(|(era, _)| stays(era.committee(), &parameters.committee));
    do_stay.then_some(()).ok_or(ChangeError::StrandsKey)
}

/// Checks that these parameters may follow this era, whoever signs them.
pub fn check_parameters(chain: &Chain, parameters: &Genesis) -> Result<(), ChangeError> {
    let require = |holds: bool, error| holds.then_some(()).ok_or(error);
    require(parameters.nonce == chain.hash().0, ChangeError::OtherEra)?;
    require(parameters.ancestry().is_none(), ChangeError::Malformed)?;
    check_genesis(parameters, chain.scheme())?;
    require(chain.era() + 1 < MAX_ERAS, ChangeError::TooManyEras)?;
    require(codec::to_vec(parameters).len() <= MAX_PARAMETERS_BYTES, ChangeError::TooLarge)?;
    require(parameters.duplicate_window == chain.genesis().duplicate_window, ChangeError::Window)?;
    require(parameters.rules() >= chain.genesis().rules(), ChangeError::EarlierRules)?;
    require(parameters.coin_key().is_some() == parameters.coin_parts().is_some(), ChangeError::NoCoin)?;
    let before = chain.committee();
    let after = &parameters.committee;
    require(stays(before, after) && stays(after, before), ChangeError::TooFewStay)
}

impl Change {
    /// Returns the transaction that orders this change.
    pub fn transaction(&self) -> Vec<u8> {
        [&MARKER[..], &codec::to_vec(self)].concat()
    }

    /// Decodes a change from its transaction, and checks nothing but the encoding.
    pub fn decode(transaction: &[u8]) -> Result<Self, ChangeError> {
        let body = transaction.strip_prefix(&MARKER).filter(|body| body.len() <= 2 * MAX_PARAMETERS_BYTES);
        body.and_then(|body| borsh::from_slice(body).ok()).ok_or(ChangeError::Malformed)
    }

    /// Decodes a change, and checks that its parameters may follow this era and that a quorum has signed them.
    pub fn check(chain: &Chain, transaction: &[u8]) -> Result<Self, ChangeError> {
        let change = Self::decode(transaction)?;
        check_parameters(chain, &change.statement)?;
        if change.statement.void_from().is_some() {
            return Err(ChangeError::DropsKey);
        }
        if change.statement.recovery().is_some() {
            return Err(ChangeError::Malformed);
        }
        change.verify(chain).then_some(change).ok_or(ChangeError::NoQuorum)
    }

    /// Returns whether the transaction has the marker of a change, and this era's hash as its nonce.
    pub fn names(era: &Chain, transaction: &[u8]) -> bool {
        transaction.strip_prefix(&MARKER).is_some_and(|body| body.starts_with(&era.hash().0))
    }

    /// Returns the transactions that claim to end this era. One that is left over from an earlier era counts as plain.
    pub fn claims<'a>(chain: &'a Chain, payload: &'a Payload) -> impl Iterator<Item = &'a [u8]> {
        payload.changes().filter(|transaction| Self::names(chain, transaction))
    }
}
