//! AMD's built-in certificates, and what ties a VCEK or VLEK to a report.

use ring::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};
use rorqual_types::policy::AmdProcessor;
use sev::certs::snp::builtin::{genoa, milan, turin};
use x509_parser::der_parser::der::parse_der_u32;
use x509_parser::prelude::X509Certificate;

use super::report::{Report, SigningKey};
use crate::certificates::common_name;
use crate::{Check, Refusal, certificates_in};

const AMD_EXTENSIONS: &str = "1.3.6.1.4.1.3704.1";
/// These ids lie below [`AMD_EXTENSIONS`], and are in the order of `AmdTcb::NAMES`.
pub(crate) const LEVEL_EXTENSIONS: [&str; 5] = ["3.9", "3.1", "3.2", "3.3", "3.8"];
const CHIP_EXTENSION: &str = "4";
const PROVIDER_EXTENSION: &str = "5";

/// Returns AMD's root and ASK for a line of processors, in DER.
pub(super) fn built_in(processor: AmdProcessor) -> [Vec<u8>; 2] {
    let files = match processor {
        AmdProcessor::Milan => [milan::ARK, milan::ASK],
        AmdProcessor::Genoa => [genoa::ARK, genoa::ASK],
        AmdProcessor::Turin => [turin::ARK, turin::ASK],
    };
    files.map(|file| certificates_in(file).concat())
}

fn extension<'a>(certificate: &X509Certificate<'a>, below: &str) -> Option<&'a [u8]> {
    let id = format!("{AMD_EXTENSIONS}.{below}");
    certificate
        .extensions()
        .iter()
        .find(|extension| extension.oid.to_id_string() == id)
        .map(|extension| extension.value)
}

/// Checks that the key has signed the report, and is for the chip and the TCB that it names. Otherwise the key of another
/// chip, or of an older and broken TCB, could sign a report that claims this one.
pub(super) fn check_key_is_the_reports(
    key: &X509Certificate,
    report: Report,
    processor: AmdProcessor,
) -> Result<(), Refusal> {
    let public = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, &key.public_key().subject_public_key.data);
    let is_signed =
        report.signature().is_some_and(|signature| public.verify(report.signed_bytes(), &signature).is_ok());
    Check::Signature.require(is_signed, format_args!("the report is not signed by {}", common_name(key)))?;

    // Only Turin has the first level.
    let level = |id| extension(key, id).map_or(Some(0), |der| u8::try_from(parse_der_u32(der).ok()?.1).ok());
    let reported = report.reported_tcb(processor);
    let is_same = LEVEL_EXTENSIONS.map(level) == reported.levels.map(Some);
    Check::Tcb.require(is_same, format_args!("{} is not the key for {reported}", common_name(key)))?;

    let is_its_key = match (report.signing_key()?, extension(key, CHIP_EXTENSION)) {
        // Early certificates have the bare id, and later ones may wrap it in an octet string.
        (SigningKey::Vcek, Some(named)) => {
            report.chip_id(processor).is_none_or(|id| named == id || named == [&[4, id.len() as u8], &id[..]].concat())
        }
        (SigningKey::Vlek, None) => extension(key, PROVIDER_EXTENSION).is_some(),
        _ => false,
    };
    Check::Chain.require(is_its_key, format_args!("{} is not this chip's key", common_name(key)))
}
