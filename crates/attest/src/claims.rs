//! What evidence proves, once it is known to be its vendor's.

use rorqual_types::policy::{AmdTcb, IntelTcb};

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
    },
    Amd {
        levels: AmdTcb,
        has_revocation_list: bool,
    },
    /// AWS keeps the hypervisor up to date, and states no level.
    Nitro,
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

    /// Fails unless Intel's status is `UpToDate` or one of `allowed`. Other platforms have no status, and pass.
    pub fn require_status(&self, allowed: &[IntelTcb]) -> Result<(), Refusal> {
        let Tcb::Intel { status, advisories } = &self.tcb else { return Ok(()) };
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
