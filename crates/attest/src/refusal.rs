use std::fmt;

const MAX_DETAIL_CHARACTERS: usize = 400;

/// Names the check that some evidence failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    Format,
    Collateral,
    Chain,
    Dates,
    Revocation,
    Signature,
    Debug,
    Migration,
    Vmpl,
    Tcb,
    Memory,
    Measurement,
    ReportData,
}

/// Says why evidence was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {detail}", check.name())]
pub struct Refusal {
    pub check: Check,
    detail: String,
}

impl Check {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Format => "format",
            Self::Collateral => "collateral",
            Self::Chain => "chain",
            Self::Dates => "dates",
            Self::Revocation => "revocation",
            Self::Signature => "signature",
            Self::Debug => "debug",
            Self::Migration => "migration",
            Self::Vmpl => "vmpl",
            Self::Tcb => "tcb",
            Self::Memory => "memory",
            Self::Measurement => "measurement",
            Self::ReportData => "report data",
        }
    }

    /// Returns a refusal by this check. A library's error can quote the evidence, so the detail is cut short and kept
    /// to one line.
    pub fn fails(self, detail: impl fmt::Display) -> Refusal {
        let detail = detail.to_string().replace(char::is_control, " ").chars().take(MAX_DETAIL_CHARACTERS).collect();
        Refusal { check: self, detail }
    }

    pub(crate) fn require(self, holds: bool, otherwise: impl fmt::Display) -> Result<(), Refusal> {
        if holds { Ok(()) } else { Err(self.fails(otherwise)) }
    }
}
