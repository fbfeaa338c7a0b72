//! A change of members or settings, as the transaction that orders it: a marker, then the next terms with a quorum's
//! signatures.

use alloc::vec::Vec;

use crate::commit::Certificate;
use crate::crypto::Statement;
use crate::limits::{MAX_ERAS, MAX_TERMS_BYTES};
pub use crate::marker::{CHANGE_MARKER as MARKER, is_change};
use crate::{Chain, Committee, Genesis, GenesisError, Payload, codec};

/// The statement is the next era's terms: a genesis whose nonce is the hash of the present era.
pub type Change = Certificate<Genesis>;

impl Statement for Genesis {
    const TAG: &'static str = "rorqual v1 change";
}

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
    #[error("its terms take over {MAX_TERMS_BYTES} bytes")]
    TooLarge,
    #[error("a network has at most {MAX_ERAS} eras")]
    TooManyEras,
    #[error(transparent)]
    Terms(#[from] GenesisError),
}

/// Those that stay carry the log, the news of the change and their parts of the sealing key across.
fn stays(one: &Committee, other: &Committee) -> bool {
    let is_in_other =
        |member| one.seat(member).is_some_and(|seat| other.seats().iter().any(|it| it.identity == seat.identity));
    one.has_correct_majority(one.everyone().filter(is_in_other))
}

/// An era that has no sealing key of its own yet passes on the one that it inherited, whose holders must then stay.
pub fn check_key_holders(chain: &Chain, terms: &Genesis, has_own_key: bool) -> Result<(), ChangeError> {
    let needs_none = has_own_key || terms.void_from().is_some();
    let do_stay = needs_none || chain.inherited_key().is_none_or(|(era, _)| stays(era.committee(), &terms.committee));
    do_stay.then_some(()).ok_or(ChangeError::StrandsKey)
}

/// Whether these terms may follow this era, whoever signs them.
pub fn check_terms(chain: &Chain, terms: &Genesis) -> Result<(), ChangeError> {
    let require = |holds: bool, error| holds.then_some(()).ok_or(error);
    require(terms.nonce == chain.hash().0, ChangeError::OtherEra)?;
    require(terms.ancestry().is_none(), ChangeError::Malformed)?;
    terms.validate()?;
    require(chain.era() + 1 < MAX_ERAS, ChangeError::TooManyEras)?;
    require(codec::to_vec(terms).len() <= MAX_TERMS_BYTES, ChangeError::TooLarge)?;
    require(terms.duplicate_window == chain.genesis().duplicate_window, ChangeError::Window)?;
    require(terms.rules() >= chain.genesis().rules(), ChangeError::EarlierRules)?;
    require(terms.coin_key().is_some() == terms.coin_parts().is_some(), ChangeError::NoCoin)?;
    let (before, after) = (chain.committee(), &terms.committee);
    require(stays(before, after) && stays(after, before), ChangeError::TooFewStay)
}

impl Change {
    pub fn transaction(&self) -> Vec<u8> {
        [&MARKER[..], &codec::to_vec(self)].concat()
    }

    /// Checks nothing but the encoding.
    pub fn decode(transaction: &[u8]) -> Result<Self, ChangeError> {
        let body = transaction.strip_prefix(&MARKER).filter(|body| body.len() <= 2 * MAX_TERMS_BYTES);
        body.and_then(|body| borsh::from_slice(body).ok()).ok_or(ChangeError::Malformed)
    }

    pub fn check(chain: &Chain, transaction: &[u8]) -> Result<Self, ChangeError> {
        let change = Self::decode(transaction)?;
        check_terms(chain, &change.statement)?;
        if change.statement.void_from().is_some() {
            return Err(ChangeError::DropsKey);
        }
        change.verify(chain).then_some(change).ok_or(ChangeError::NoQuorum)
    }

    pub fn names(era: &Chain, transaction: &[u8]) -> bool {
        transaction.strip_prefix(&MARKER).is_some_and(|body| body.starts_with(&era.hash().0))
    }

    /// The transactions that claim to end this era. One that is left over from an earlier era is plain.
    pub fn claims<'a>(chain: &'a Chain, payload: &'a Payload) -> impl Iterator<Item = &'a [u8]> {
        payload.changes().filter(|transaction| Self::names(chain, transaction))
    }
}
