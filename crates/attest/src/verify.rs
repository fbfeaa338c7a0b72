//! Passes evidence to the verifier of its platform.

use rorqual_types::boundary::Platform;

use crate::{Check, Claims, Collateral, Evidence, Refusal, intel, nitro, snp};

/// Checks the chain, dates, revocation and signature, and that nobody can debug or migrate the enclave.
///
/// `test_root` takes the place of the vendor's. The caller must check the measurement, the report data and the TCB.
pub fn verify(
    platform: Platform,
    evidence: &Evidence,
    test_root: Option<&[u8]>,
    unix_s: u64,
) -> Result<Claims, Refusal> {
    let Evidence { report, collateral } = evidence;
    match (platform, collateral) {
        (Platform::Sgx | Platform::Tdx, Collateral::Intel(json)) => {
            intel::verify(platform, report, json, test_root, unix_s)
        }
        (Platform::Snp, Collateral::Amd(collateral)) => snp::verify(report, collateral, test_root, unix_s),
        (Platform::Nitro, _) => nitro::verify(report, test_root, unix_s),
        (Platform::Software, _) => Err(Check::Format.fails("a software enclave has no evidence from hardware")),
        _ => Err(Check::Collateral.fails("none came with the evidence")),
    }
}

/// Returns the measurement that a report states, without verifying the report.
pub fn claimed_measurement(platform: Platform, report: &[u8]) -> Option<Vec<u8>> {
    match platform {
        Platform::Sgx | Platform::Tdx => intel::claimed_measurement(report),
        Platform::Snp => snp::Report::parse(report).ok().map(|report| report.measurement().to_vec()),
        Platform::Nitro => nitro::claimed_measurement(report),
        Platform::Software => None,
    }
}
