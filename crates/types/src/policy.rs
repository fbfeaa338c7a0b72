//! Which hardware enclaves a genesis accepts.

use alloc::vec::Vec;
use core::fmt;

use borsh::{BorshDeserialize, BorshSerialize, io};

use crate::platform::Platform;

/// Bounds a genesis's entries, since each costs a check of every key that has its measurement.
pub const MAX_ACCEPTED_ENCLAVES: usize = 256;

/// Names one image on one platform, and the machines that may run it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AcceptedEnclave {
    pub platform: Platform,
    /// This is MRENCLAVE, MRTD, the launch digest or PCR0, by platform.
    pub measurement: Vec<u8>,
    /// These are TDX's RTMR0 to 2, or Nitro's PCR1 and 2. Other platforms have none.
    pub registers: Vec<Vec<u8>>,
    /// Lists the statuses of Intel's that are allowed beside `UpToDate`.
    pub allowed_tcb: Vec<IntelTcb>,
    /// Gives the lowest SEV-SNP levels for whole lines of processors. A machine must meet one of these, or one of
    /// [`MachinePolicy::cpus`].
    pub lowest_tcb: Vec<AmdTcb>,
    /// This certificate, in DER, takes the place of the vendor's root. Whoever has its key can pose as hardware.
    pub test_root: Option<Vec<u8>>,
    pub machine: MachinePolicy,
}

/// Holds the demands on a machine that the first format could not state. The default makes none.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct MachinePolicy {
    /// Intel's collateral must have at least this `tcbEvaluationDataNumber`.
    pub lowest_evaluation_number: u32,
    pub cpus: Vec<AcceptedCpu>,
    /// The firmware must have found no aliased memory, which BadRAM needs.
    pub requires_alias_check: bool,
    pub refuses_cxl: bool,
}

/// Gives the lowest levels for one model of AMD's. Microcode is numbered apart for each, even within a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct AcceptedCpu {
    pub cpu: AmdCpu,
    pub lowest_tcb: AmdTcb,
    /// Each of these bits must be set in both of the report's mitigation vectors.
    pub mitigations: u64,
}

/// Names a model of processor, as CPUID does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct AmdCpu {
    pub family: u8,
    pub model: u8,
    pub stepping: u8,
}

impl fmt::Display for AmdCpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "family = {:#04x}, model = {:#04x}, stepping = {}", self.family, self.model, self.stepping)
    }
}

/// An entry with a [`MachinePolicy`] starts with this byte, which is no platform's. Any other is encoded as in the
/// first format, so a stored genesis keeps its hash.
const MACHINE_POLICY_TAG: u8 = 0xff;

impl BorshSerialize for AcceptedEnclave {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        let Self { platform, measurement, registers, allowed_tcb, lowest_tcb, test_root, machine } = self;
        if *machine != MachinePolicy::default() {
            (MACHINE_POLICY_TAG, machine).serialize(writer)?;
        }
        (platform, measurement, registers, allowed_tcb, lowest_tcb, test_root).serialize(writer)
    }
}

impl BorshDeserialize for AcceptedEnclave {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let tag = u8::deserialize_reader(reader)?;
        let (machine, platform) = match tag {
            MACHINE_POLICY_TAG => BorshDeserialize::deserialize_reader(reader)?,
            _ => (MachinePolicy::default(), borsh::from_slice(&[tag])?),
        };
        if tag == MACHINE_POLICY_TAG && machine == MachinePolicy::default() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "an empty policy has only the short encoding"));
        }
        let (measurement, registers, allowed_tcb, lowest_tcb, test_root) =
            BorshDeserialize::deserialize_reader(reader)?;
        Ok(Self { platform, measurement, registers, allowed_tcb, lowest_tcb, test_root, machine })
    }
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

/// Writes its keys as a genesis file does.
impl fmt::Display for AmdTcb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "processor = \"{}\"", self.processor.name())?;
        Self::NAMES.iter().zip(self.levels).try_for_each(|(name, level)| write!(f, ", {name} = {level}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn an_entry_without_new_demands_keeps_its_bytes_and_each_entry_has_one_encoding() {
        let mut entry = AcceptedEnclave {
            platform: Platform::Snp,
            measurement: alloc::vec![7],
            registers: Vec::new(),
            allowed_tcb: Vec::new(),
            lowest_tcb: alloc::vec![AmdTcb { processor: AmdProcessor::Genoa, levels: [0, 1, 2, 3, 4] }],
            test_root: None,
            machine: MachinePolicy::default(),
        };
        let first_format = [3, 1, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 1, 2, 3, 4, 0];
        assert_eq!(codec::to_vec(&entry), first_format);
        assert_eq!(borsh::from_slice::<AcceptedEnclave>(&first_format).unwrap(), entry);
        let padded = codec::to_vec(&(MACHINE_POLICY_TAG, MachinePolicy::default(), first_format));
        assert!(borsh::from_slice::<AcceptedEnclave>(&padded).is_err());

        entry.machine.refuses_cxl = true;
        assert_eq!(borsh::from_slice::<AcceptedEnclave>(&codec::to_vec(&entry)).unwrap(), entry);
    }
}
