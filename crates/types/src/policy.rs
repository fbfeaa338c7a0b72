//! Which hardware enclaves a genesis accepts.

use alloc::vec::Vec;
use core::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::platform::Platform;

/// Bounds a genesis's entries, since each costs a check of every key that has its measurement.
pub const MAX_ACCEPTED_ENCLAVES: usize = 256;

/// Names one image on one platform, and the machines that may run it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct AcceptedEnclave {
    pub platform: Platform,
    /// This is MRENCLAVE, MRTD, the launch digest or PCR0, by platform.
    pub measurement: Vec<u8>,
    /// These are TDX's RTMR0 to 2, or Nitro's PCR1 and 2. Other platforms have none.
    pub registers: Vec<Vec<u8>>,
    /// Lists the statuses of Intel's that are allowed beside `UpToDate`.
    pub allowed_tcb: Vec<IntelTcb>,
    /// Gives the lowest SEV-SNP levels for each line of processors. A line that is not listed is refused.
    pub lowest_tcb: Vec<AmdTcb>,
    /// This certificate, in DER, takes the place of the vendor's root. Whoever has its key can pose as hardware.
    pub test_root: Option<Vec<u8>>,
}

impl AcceptedEnclave {
    pub const fn measurement_bytes(platform: Platform) -> usize {
        if matches!(platform, Platform::Sgx) { 32 } else { 48 }
    }

    pub const fn register_count(platform: Platform) -> usize {
        match platform {
            Platform::Tdx => 3,
            Platform::Nitro => 2,
            _ => 0,
        }
    }
}

/// Lists all of Intel's TCB statuses but `Revoked`, which nothing allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum IntelTcb {
    UpToDate,
    SwHardeningNeeded,
    ConfigurationNeeded,
    ConfigurationAndSwHardeningNeeded,
    OutOfDate,
    OutOfDateConfigurationNeeded,
    TdRelaunchAdvised,
    TdRelaunchAdvisedConfigurationNeeded,
}

impl IntelTcb {
    pub const ALL: [Self; 8] = [
        Self::UpToDate,
        Self::SwHardeningNeeded,
        Self::ConfigurationNeeded,
        Self::ConfigurationAndSwHardeningNeeded,
        Self::OutOfDate,
        Self::OutOfDateConfigurationNeeded,
        Self::TdRelaunchAdvised,
        Self::TdRelaunchAdvisedConfigurationNeeded,
    ];

    /// Returns the status as Intel spells it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::UpToDate => "UpToDate",
            Self::SwHardeningNeeded => "SWHardeningNeeded",
            Self::ConfigurationNeeded => "ConfigurationNeeded",
            Self::ConfigurationAndSwHardeningNeeded => "ConfigurationAndSWHardeningNeeded",
            Self::OutOfDate => "OutOfDate",
            Self::OutOfDateConfigurationNeeded => "OutOfDateConfigurationNeeded",
            Self::TdRelaunchAdvised => "TDRelaunchAdvised",
            Self::TdRelaunchAdvisedConfigurationNeeded => "TDRelaunchAdvisedConfigurationNeeded",
        }
    }
}

/// Lists the lines of processors that have a root of their own. Siena and Bergamo are under Genoa's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum AmdProcessor {
    Milan,
    Genoa,
    Turin,
}

impl AmdProcessor {
    pub const ALL: [Self; 3] = [Self::Milan, Self::Genoa, Self::Turin];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Milan => "Milan",
            Self::Genoa => "Genoa",
            Self::Turin => "Turin",
        }
    }
}

/// Gives the versions of an AMD machine's firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct AmdTcb {
    pub processor: AmdProcessor,
    /// These are in the order of [`Self::NAMES`]. The first is 0 before Turin.
    pub levels: [u8; 5],
}

impl AmdTcb {
    pub const NAMES: [&'static str; 5] = ["fmc", "bootloader", "tee", "snp", "microcode"];

    /// Returns whether the processor is the same and no level is lower. Each level counts, since newer microcode does
    /// not make up for older firmware.
    pub fn is_at_least(&self, lowest: &Self) -> bool {
        self.processor == lowest.processor
            && self.levels.iter().zip(lowest.levels).all(|(level, least)| *level >= least)
    }
}

/// Writes it as a genesis file does.
impl fmt::Display for AmdTcb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{ processor = \"{}\"", self.processor.name())?;
        Self::NAMES.iter().zip(self.levels).try_for_each(|(name, level)| write!(f, ", {name} = {level}"))?;
        f.write_str(" }")
    }
}
