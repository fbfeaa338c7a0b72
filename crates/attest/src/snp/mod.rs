//! AMD SEV-SNP: the root of a line of processors signs an intermediate key, that signs the VCEK or VLEK of one TCB, and
//! that signs the report.

mod collateral;
pub(crate) mod report;
mod table;

use ring::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};
use rorqual_types::policy::{AmdProcessor, AmdTcb};
use sev::certs::snp::builtin::{genoa, milan, turin};
use x509_parser::der_parser::der::parse_der_u32;
use x509_parser::prelude::X509Certificate;

use crate::certificates::{common_name, parse, verify_chain, verify_not_revoked};
use crate::{Check, Claims, Refusal, Tcb, certificates_in};
pub use collateral::AmdCollateral;
use collateral::claimed_processor;
pub use report::{REPORT_BYTES, Report, SigningKey};
pub use table::split_table;

const AMD_EXTENSIONS: &str = "1.3.6.1.4.1.3704.1";
/// These ids lie below [`AMD_EXTENSIONS`], and are in the order of [`AmdTcb::NAMES`].
pub(crate) const LEVEL_EXTENSIONS: [&str; 5] = ["3.9", "3.1", "3.2", "3.3", "3.8"];
const CHIP_EXTENSION: &str = "4";
const PROVIDER_EXTENSION: &str = "5";

/// Returns AMD's root and ASK for a line of processors, in DER.
fn built_in(processor: AmdProcessor) -> [Vec<u8>; 2] {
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

/// Checks that the key is for the chip and the TCB that the report names. Otherwise the key of another chip, or of an
/// older and broken TCB, could sign a report that claims this one.
fn check_key_is_the_reports(key: &X509Certificate, report: Report, processor: AmdProcessor) -> Result<(), Refusal> {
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

pub(crate) fn verify(
    bytes: &[u8],
    collateral: &AmdCollateral,
    test_root: Option<&[u8]>,
    unix_s: u64,
) -> Result<Claims, Refusal> {
    let report = Report::parse(bytes)?;
    let key =
        parse(collateral.signing_key.as_ref().ok_or_else(|| Check::Collateral.fails("there is no VCEK or VLEK"))?)?;
    let processor =
        claimed_processor(&key).ok_or_else(|| Check::Chain.fails("it is for no known line of processors"))?;
    let [root, ask] = built_in(processor);
    let root = parse(test_root.unwrap_or(&root))?;
    let chain = [root, parse(collateral.intermediate.as_ref().unwrap_or(&ask))?, key];
    let [root, intermediate, key] = &chain;
    let mut expires_unix_s = verify_chain(&chain, unix_s)?;
    // Every VCEK has serial number 0, so AMD revokes only intermediate keys. A broken TCB is for the policy to refuse.
    if let Some(list) = &collateral.revocation_list {
        expires_unix_s = expires_unix_s.min(verify_not_revoked(intermediate, root, list, unix_s)?);
    }

    let public = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, &key.public_key().subject_public_key.data);
    let is_signed =
        report.signature().is_some_and(|signature| public.verify(report.signed_bytes(), &signature).is_ok());
    Check::Signature.require(is_signed, format_args!("the report is not signed by {}", common_name(key)))?;
    check_key_is_the_reports(key, report, processor)?;

    Check::Debug.require(!report.policy().debug_allowed(), "the guest's policy allows debugging")?;
    let may_migrate = report.policy().migrate_ma_allowed() || report.has_migration_agent();
    Check::Migration.require(!may_migrate, "the guest may have a migration agent")?;
    Check::Vmpl.require(report.vmpl() == 0, format_args!("it was asked for at VMPL {}, not 0", report.vmpl()))?;

    // A guest that was launched under older firmware has been exposed to it.
    let reported = report.reported_tcb(processor);
    let launched = report.launch_tcb(processor);
    let levels =
        AmdTcb { processor, levels: std::array::from_fn(|nth| reported.levels[nth].min(launched.levels[nth])) };
    Ok(Claims {
        measurement: report.measurement().into(),
        registers: Vec::new(),
        report_data: report.report_data().into(),
        tcb: Tcb::Amd { levels, has_revocation_list: collateral.revocation_list.is_some() },
        expires_unix_s,
    })
}
