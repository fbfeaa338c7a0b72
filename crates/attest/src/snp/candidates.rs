//! Chooses a report's collateral from all that is at hand, so that a stale file hides no newer one.

use rorqual_types::policy::AmdProcessor;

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

/// Pairs a certificate or a list with its expiry in Unix seconds.
type Dated = (Vec<u8>, u64);

/// Holds the best of each kind that fits a report.
struct Fitting {
    processor: AmdProcessor,
    signing_key: Dated,
    /// Without it, nothing shows that the signing key is AMD's.
    intermediate: Option<Dated>,
    revocation_list: Option<Dated>,
}

/// Returns the one that lasts longest. `expiry` gives `None` for one that does not fit.
fn longest_lasting<'a>(
    all: impl IntoIterator<Item = &'a Vec<u8>>,
    expiry: impl Fn(&[u8]) -> Option<u64>,
) -> Option<Dated> {
    all.into_iter().filter_map(|der| Some((der.clone(), expiry(der)?))).max_by_key(|(_, expiry_s)| *expiry_s)
}

impl Candidates {
    pub fn add(&mut self, collateral: AmdCollateral) {
        self.signing_keys.extend(collateral.signing_key);
        self.intermediates.extend(collateral.intermediate);
        self.revocation_lists.extend(collateral.revocation_list);
    }

    /// The newest list is the best, even if it revokes the chain.
    fn fitting(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64) -> Option<Fitting> {
        let report = Report::parse(report).ok()?;
        let with_key = |der: &Vec<u8>| {
            let key = parse(der).ok()?;
            let processor = claimed_processor(&key)?;
            check_key_is_the_reports(&key, report, processor).ok()?;
            let [root, ask] = built_in(processor);
            let root = parse(test_root.unwrap_or(&root)).ok()?;
            Some(Fitting {
                processor,
                signing_key: (der.clone(), expiry_unix_s(&key, unix_s)?),
                intermediate: longest_lasting(self.intermediates.iter().chain([&ask]), |der| {
                    let signer = parse(der).ok().filter(|it| is_signed_by(&key, it) && is_signed_by(it, &root))?;
                    expiry_unix_s(&signer, unix_s)
                }),
                revocation_list: longest_lasting(&self.revocation_lists, |der| list_expiry_unix_s(der, &root, unix_s)),
            })
        };
        self.signing_keys.iter().filter_map(with_key).max_by_key(|it| (it.intermediate.is_some(), it.signing_key.1))
    }

    /// Returns the report's line of processors, if any key fits the report.
    pub fn processor(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64) -> Option<AmdProcessor> {
        Some(self.fitting(report, test_root, unix_s)?.processor)
    }

    /// Returns the best of each kind. Where none fits it gives the first, so that the refusal says what is wrong.
    pub fn choose(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64) -> AmdCollateral {
        let fitting = self.fitting(report, test_root, unix_s).map(|it| AmdCollateral {
            signing_key: Some(it.signing_key.0),
            intermediate: it.intermediate.map(|(der, _)| der),
            revocation_list: it.revocation_list.map(|(der, _)| der),
        });
        fitting.unwrap_or_default().or(AmdCollateral {
            signing_key: self.signing_keys.first().cloned(),
            intermediate: self.intermediates.first().cloned(),
            revocation_list: self.revocation_lists.first().cloned(),
        })
    }

    /// Returns those of the best that are known to be AMD's, and last beyond `until_s`.
    pub fn lasting(&self, report: &[u8], test_root: Option<&[u8]>, unix_s: u64, until_s: u64) -> AmdCollateral {
        let Some(fitting) = self.fitting(report, test_root, unix_s) else { return AmdCollateral::default() };
        let lasting = |best: Option<Dated>| best.filter(|(_, end_s)| *end_s > until_s).map(|(der, _)| der);
        AmdCollateral {
            signing_key: lasting(fitting.intermediate.is_some().then_some(fitting.signing_key)),
            intermediate: lasting(fitting.intermediate),
            revocation_list: lasting(fitting.revocation_list),
        }
    }
}
