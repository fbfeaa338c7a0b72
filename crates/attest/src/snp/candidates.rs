//! Chooses a report's collateral from all that is at hand, so that a stale file hides no newer one.

use super::collateral::{AmdCollateral, claimed_processor};
use super::keys::{built_in, check_key_is_the_reports};
use super::report::Report;
use crate::certificates::{expiry_unix_s, is_signed_by, list_expiry_unix_s, parse};

/// Holds certificates and lists in DER, none of them checked.
#[derive(Clone, Debug, Default)]
pub struct Candidates {
    pub signing_keys: Vec<Vec<u8>>,
    pub intermediates: Vec<Vec<u8>>,
    pub revocation_lists: Vec<Vec<u8>>,
}

/// Returns the one that lasts longest, and when it expires. `expiry` gives `None` for one that does not fit.
fn longest_lasting<'a>(
    all: impl IntoIterator<Item = &'a Vec<u8>>,
    expiry: impl Fn(&[u8]) -> Option<u64>,
) -> Option<(&'a Vec<u8>, u64)> {
    all.into_iter().filter_map(|der| Some((der, expiry(der)?))).max_by_key(|(_, expiry_s)| *expiry_s)
}

impl Candidates {
    pub fn add(&mut self, collateral: AmdCollateral) {
        self.signing_keys.extend(collateral.signing_key);
        self.intermediates.extend(collateral.intermediate);
        self.revocation_lists.extend(collateral.revocation_list);
    }

    /// Returns the best of each kind. Where none fits it gives the first, so that the refusal says what is wrong.
    pub fn choose(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64) -> AmdCollateral {
        self.lasting(report, test_root, unix_s, 0).or(AmdCollateral {
            signing_key: self.signing_keys.first().cloned(),
            intermediate: self.intermediates.first().cloned(),
            revocation_list: self.revocation_lists.first().cloned(),
        })
    }

    /// Returns the best of each kind that fits the report and lasts beyond `until_s`. The newest list is the best, even
    /// if it revokes the chain.
    pub fn lasting(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64, until_s: u64) -> AmdCollateral {
        let lasting = |best: Option<(&Vec<u8>, u64)>| best.filter(|(_, end_s)| *end_s > until_s).map(|it| it.0.clone());
        let choose = || {
            let report = Report::parse(report).ok()?;
            let signing_key = longest_lasting(&self.signing_keys, |der| {
                let key = parse(der).ok()?;
                check_key_is_the_reports(&key, report, claimed_processor(&key)?).ok().map(|()| expiry_unix_s(&key))
            });
            let key = parse(signing_key?.0).ok()?;
            let [root, ask] = built_in(claimed_processor(&key)?);
            let root = parse(test_root.unwrap_or(&root)).ok()?;
            let intermediate = longest_lasting(self.intermediates.iter().chain([&ask]), |der| {
                parse(der)
                    .ok()
                    .filter(|it| is_signed_by(&key, it) && is_signed_by(it, &root))
                    .map(|it| expiry_unix_s(&it))
            });
            let list = longest_lasting(&self.revocation_lists, |der| list_expiry_unix_s(der, &root, unix_s));
            Some(AmdCollateral {
                signing_key: lasting(signing_key),
                intermediate: lasting(intermediate),
                revocation_list: lasting(list),
            })
        };
        choose().unwrap_or_default()
    }
}
