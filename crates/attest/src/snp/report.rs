//! The fields of an attestation report, at their offsets in AMD's SEV-SNP firmware ABI.
//!
//! The sev crate's parser guesses the processor from the report, and gives up on a version 2 report with a masked chip
//! id. Here the certificate chain names the processor.

use rorqual_types::policy::{AmdCpu, AmdProcessor, AmdTcb};
use sev::firmware::guest::{GuestPolicy, PlatformInfo};

use crate::{Check, Refusal};

pub const REPORT_BYTES: usize = 0x4a0;

pub(crate) mod at {
    pub const VERSION: usize = 0;
    pub const POLICY: usize = 0x08;
    pub const VMPL: usize = 0x30;
    pub const SIGNATURE_ALGORITHM: usize = 0x34;
    pub const PLATFORM_INFO: usize = 0x40;
    pub const KEY_INFO: usize = 0x48;
    pub const REPORT_DATA: usize = 0x50;
    pub const MEASUREMENT: usize = 0x90;
    pub const MIGRATION_AGENT: usize = 0x160;
    pub const REPORTED_TCB: usize = 0x180;
    pub const CPU: usize = 0x188;
    pub const CHIP_ID: usize = 0x1a0;
    pub const LAUNCH_TCB: usize = 0x1f0;
    pub const LAUNCH_MITIGATIONS: usize = 0x1f8;
    pub const CURRENT_MITIGATIONS: usize = 0x200;
    pub const SIGNATURE: usize = 0x2a0;
}

const ECDSA_P384_SHA384: u32 = 1;
/// Each half of the signature is little-endian, and padded with zeros.
const HALF_BYTES: usize = 48;
const PADDED_HALF_BYTES: usize = 72;

/// Says whose key signed a report: the chip's own, or one that AMD made for a cloud provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SigningKey {
    Vcek,
    Vlek,
}

#[derive(Clone, Copy)]
pub struct Report<'a>(&'a [u8; REPORT_BYTES]);

impl<'a> Report<'a> {
    /// Reads the report at the start of `bytes`. A table of certificates may follow it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let report = Self(bytes.first_chunk().ok_or_else(|| Check::Format.fails("a report has 1184 bytes"))?);
        let is_known = report.word(at::VERSION) >= 2 && report.word(at::SIGNATURE_ALGORITHM) == ECDSA_P384_SHA384;
        Check::Format.require(is_known, "the report's version or algorithm is unknown")?;
        Ok(report)
    }

    fn field<const BYTES: usize>(self, at: usize) -> [u8; BYTES] {
        std::array::from_fn(|nth| self.0[at + nth])
    }

    fn word(self, at: usize) -> u32 {
        u32::from_le_bytes(self.field(at))
    }

    pub fn signing_key(self) -> Result<SigningKey, Refusal> {
        match self.word(at::KEY_INFO) >> 2 & 0b111 {
            0 => Ok(SigningKey::Vcek),
            1 => Ok(SigningKey::Vlek),
            _ => Err(Check::Signature.fails("the report is signed by no known key")),
        }
    }

    pub(crate) fn signed_bytes(self) -> &'a [u8] {
        &self.0[..at::SIGNATURE]
    }

    /// Returns R and S, big-endian, or `None` if their padding is not zero.
    pub(crate) fn signature(self) -> Option<Vec<u8>> {
        let mut signature = Vec::new();
        for half in self.0[at::SIGNATURE..].chunks(PADDED_HALF_BYTES).take(2) {
            let (value, padding) = half.split_at(HALF_BYTES);
            padding.iter().all(|byte| *byte == 0).then(|| signature.extend(value.iter().rev()))?;
        }
        Some(signature)
    }

    pub(crate) fn policy(self) -> GuestPolicy {
        u64::from_le_bytes(self.field(at::POLICY)).into()
    }

    pub(crate) fn platform_info(self) -> PlatformInfo {
        u64::from_le_bytes(self.field(at::PLATFORM_INFO)).into()
    }

    pub(crate) fn cpu(self) -> Option<AmdCpu> {
        let [family, model, stepping] = self.field(at::CPU);
        (self.word(at::VERSION) >= 3).then_some(AmdCpu { family, model, stepping })
    }

    /// Returns the mitigations that are in place, and were when the guest was launched.
    pub(crate) fn mitigations(self) -> u64 {
        let [launch, current] = [at::LAUNCH_MITIGATIONS, at::CURRENT_MITIGATIONS].map(|at| self.field(at));
        if self.word(at::VERSION) >= 5 { u64::from_le_bytes(launch) & u64::from_le_bytes(current) } else { 0 }
    }

    pub(crate) fn vmpl(self) -> u32 {
        self.word(at::VMPL)
    }

    /// Returns whether the guest has a migration agent. Without one the field is all ones, or all zeros from early
    /// firmware.
    pub(crate) fn has_migration_agent(self) -> bool {
        ![[0xff; 32], [0; 32]].contains(&self.field(at::MIGRATION_AGENT))
    }

    pub(crate) fn measurement(self) -> [u8; 48] {
        self.field(at::MEASUREMENT)
    }

    pub(crate) fn report_data(self) -> [u8; 64] {
        self.field(at::REPORT_DATA)
    }

    /// Returns the chip's id as a VCEK gives it, or `None` if the host has masked it.
    pub fn chip_id(self, processor: AmdProcessor) -> Option<Vec<u8>> {
        let id: [u8; 64] = self.field(at::CHIP_ID);
        (id != [0; 64]).then(|| id[..if processor == AmdProcessor::Turin { 8 } else { 64 }].to_vec())
    }

    /// Returns the TCB that the report's signing key was derived for.
    pub fn reported_tcb(self, processor: AmdProcessor) -> AmdTcb {
        self.tcb(at::REPORTED_TCB, processor)
    }

    pub(crate) fn launch_tcb(self, processor: AmdProcessor) -> AmdTcb {
        self.tcb(at::LAUNCH_TCB, processor)
    }

    fn tcb(self, at: usize, processor: AmdProcessor) -> AmdTcb {
        let levels = match (processor, self.field(at)) {
            (AmdProcessor::Turin, [fmc, bootloader, tee, snp, _, _, _, microcode]) => {
                [fmc, bootloader, tee, snp, microcode]
            }
            (_, [bootloader, tee, _, _, _, _, snp, microcode]) => [0, bootloader, tee, snp, microcode],
        };
        AmdTcb { processor, levels }
    }

    /// Guesses the line of processors, to know which certificates to fetch. Version 2 does not say, so it gives them
    /// all.
    pub fn likely_processors(self) -> Vec<AmdProcessor> {
        match sev::Generation::identify_cpu(self.0[at::CPU], self.0[at::CPU + 1]) {
            Ok(sev::Generation::Milan) => vec![AmdProcessor::Milan],
            Ok(sev::Generation::Genoa) => vec![AmdProcessor::Genoa],
            Ok(sev::Generation::Turin) => vec![AmdProcessor::Turin],
            _ => AmdProcessor::ALL.into(),
        }
    }
}
