//! The certificates and the revocation list that an SEV-SNP report is checked against.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::policy::AmdProcessor;
use x509_parser::prelude::X509Certificate;

/// Holds AMD's certificates and revocation list, each in DER.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct AmdCollateral {
    /// This is the VCEK or VLEK, which signs the report.
    pub signing_key: Option<Vec<u8>>,
    /// This is the ASK or ASVK. Without it, the built-in ASK is used.
    pub intermediate: Option<Vec<u8>>,
    pub revocation_list: Option<Vec<u8>>,
}

impl AmdCollateral {
    /// Fills in from `other` what this lacks.
    pub fn or(self, other: Self) -> Self {
        Self {
            signing_key: self.signing_key.or(other.signing_key),
            intermediate: self.intermediate.or(other.intermediate),
            revocation_list: self.revocation_list.or(other.revocation_list),
        }
    }
}

/// Returns the line that a key's issuer names, as in SEV-Milan or SEV-VLEK-Milan. The chain must then lead to that
/// line's root.
pub(super) fn claimed_processor(signing_key: &X509Certificate) -> Option<AmdProcessor> {
    let issuer = signing_key.issuer().iter_common_name().next()?.as_str().ok()?;
    AmdProcessor::ALL.into_iter().find(|processor| issuer.ends_with(processor.name()))
}
