use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::policy::AmdProcessor;
use x509_parser::prelude::X509Certificate;

use crate::certificates::parse;

/// Each in DER.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct AmdCollateral {
    /// The VCEK or VLEK.
    pub signing_key: Option<Vec<u8>>,
    /// The ASK or ASVK. Without it, the built-in ASK is used.
    pub intermediate: Option<Vec<u8>>,
    pub revocation_list: Option<Vec<u8>>,
}

impl AmdCollateral {
    /// Fills in what this lacks.
    pub fn or(self, other: Self) -> Self {
        Self {
            signing_key: self.signing_key.or(other.signing_key),
            intermediate: self.intermediate.or(other.intermediate),
            revocation_list: self.revocation_list.or(other.revocation_list),
        }
    }

    /// What its signing key says, whether or not it is true.
    pub fn claimed_processor(&self) -> Option<AmdProcessor> {
        claimed_processor(&parse(self.signing_key.as_ref()?).ok()?)
    }
}

/// Its issuer is SEV-Milan or SEV-VLEK-Milan, and so on. The chain must then lead to that line's root.
pub(super) fn claimed_processor(signing_key: &X509Certificate) -> Option<AmdProcessor> {
    let issuer = signing_key.issuer().iter_common_name().next()?.as_str().ok()?;
    AmdProcessor::ALL.into_iter().find(|processor| issuer.ends_with(processor.name()))
}
