//! What evidence proves, once it is known to be its vendor's.

use rorqual_types::policy::{AmdCpu, AmdTcb, IntelTcb};

use crate::{Check, Refusal};

/// Holds what verified evidence says about an enclave and its machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claims {
    /// This is MRENCLAVE, MRTD, the launch digest or PCR0, by platform.
    pub measurement: Vec<u8>,
    /// These are TDX's RTMR0 to 2, or Nitro's PCR1 and 2. Other platforms have none.
    pub registers: Vec<Vec<u8>>,
    /// Holds the bytes that the enclave asked the platform to sign.
    pub report_data: Vec<u8>,
    pub tcb: Tcb,
    /// The first of its certificates and lists expires at this time.
    pub expires_unix_s: u64,
}

/// Gives the state of the machine's trusted computing base: its firmware and microcode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tcb {
    Intel {
        status: IntelTcb,
        advisories: Vec<String>,
        /// Says which of Intel's evaluations the status is from. A later one knows of more flaws.
        evaluation_number: u32,
    },
    Amd(AmdMachine),
    /// AWS keeps the hypervisor up to date, and states no level.
    Nitro,
}

/// Holds what an SEV-SNP report says about its machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AmdMachine {
    /// Each is the lower of its values now and at the guest's launch.
    pub levels: AmdTcb,
    /// A report before version 3 does not name it.
    pub cpu: Option<AmdCpu>,
    /// Has a bit for each mitigation that is in place, and was at the launch. A report before version 5 shows none.
    pub mitigations: u64,
    pub has_checked_aliases: bool,
    pub allows_cxl: bool,
    pub has_revocation_list: bool,
}

impl Claims {
    pub fn require_measurement(&self, expected: &[u8]) -> Result<(), Refusal> {
        let actual = hex::encode(&self.measurement);
        Check::Measurement.require(self.measurement == expected, format_args!("{actual} is not an accepted one"))
    }

    /// Fails with `otherwise` unless the report data is `expected`. Zeros may follow, since most platforms have a field
    /// of fixed size.
    pub fn require_report_data(&self, expected: &[u8], otherwise: &str) -> Result<(), Refusal> {
        let rest = self.report_data.strip_prefix(expected);
        Check::ReportData.require(rest.is_some_and(|rest| rest.iter().all(|byte| *byte == 0)), otherwise)
    }

    /// Fails if Intel's collateral is from an evaluation before `lowest`. Other platforms pass.
    pub fn require_evaluation_number(&self, lowest: u32) -> Result<(), Refusal> {
        let Tcb::Intel { evaluation_number, .. } = self.tcb else { return Ok(()) };
        Check::Tcb.require(
            evaluation_number >= lowest,
            format_args!(
                "the collateral is from Intel's evaluation {evaluation_number}, and the genesis needs {lowest} or later"
            ),
        )
    }

    /// Fails unless Intel's status is `UpToDate` or one of `allowed`. Other platforms have no status, and pass.
    pub fn require_status(&self, allowed: &[IntelTcb]) -> Result<(), Refusal> {
        let Tcb::Intel { status, advisories, .. } = &self.tcb else { return Ok(()) };
        Check::Tcb.require(
            *status == IntelTcb::UpToDate || allowed.contains(status),
            format_args!(
                "the status is {}, which is not allowed; advisories: [{}]",
                status.name(),
                advisories.join(", ")
            ),
        )
    }
}
