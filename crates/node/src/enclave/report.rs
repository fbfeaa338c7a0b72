//! A hardware enclave's report, on its way to the thread that adds its collateral.

use rorqual_types::Term;
use rorqual_types::boundary::Platform;

/// Holds a report as the enclave gave it, without collateral.
#[cfg_attr(not(feature = "hardware"), expect(dead_code, reason = "only the collateral thread reads it"))]
pub(crate) struct RawReport {
    pub platform: Platform,
    pub term: Term,
    pub raw: Vec<u8>,
}

pub(crate) fn needs_collateral(platform: Platform) -> bool {
    matches!(platform, Platform::Sgx | Platform::Tdx | Platform::Snp)
}
