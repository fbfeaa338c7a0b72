//! A vendor's keys, and the settings and flaws of its one machine.

use rorqual_types::boundary::Platform;
use rorqual_types::policy::{AcceptedCpu, AcceptedEnclave, AmdCpu, AmdProcessor, AmdTcb, MachinePolicy};

use super::authority::{Authority, DAY_S};

pub(super) const MITIGATIONS: u64 = 0b101;

/// Says what is wrong with an enclave or its machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Measurement,
    /// Applies to TDX and Nitro.
    Register,
    Debug,
    /// Applies to TDX and SEV-SNP.
    Migratable,
    /// Applies to all platforms but Nitro.
    OldTcb,
    Revoked,
    /// This flaw and those after it apply to SEV-SNP alone.
    OldAtLaunch,
    OtherChipsKey,
    OtherTcbsKey,
    Vmpl,
    MigrationAgent,
    UnmitigatedAtLaunch,
    UnmitigatedNow,
    NoAliasCheck,
    Cxl,
}

/// Stands in for a vendor with one machine.
pub struct Vendor {
    pub platform: Platform,
    pub processor: AmdProcessor,
    /// If this is set on SEV-SNP, a cloud provider's VLEK signs, and the chip's id is masked.
    pub uses_vlek: bool,
    /// Without it, an SEV-SNP report is of version 2.
    pub cpu: Option<AmdCpu>,
    pub microcode: u8,
    /// Intel's collateral is from this evaluation.
    pub evaluation_number: u32,
    pub flaw: Option<Flaw>,
    /// All certificates and lists are issued at this time.
    pub unix_s: u64,
    /// The revocation lists and Intel's TCB documents last this long.
    pub collateral_days: u64,
    pub(super) root: Authority,
    pub(super) intermediate: Authority,
    /// This key signs reports, or for Intel the quoting enclave's report.
    pub(super) leaf: rcgen::KeyPair,
}

impl Vendor {
    pub fn new(platform: Platform, unix_s: u64) -> Self {
        Self::of_processor(platform, AmdProcessor::Genoa, unix_s)
    }

    pub fn of_processor(platform: Platform, processor: AmdProcessor, unix_s: u64) -> Self {
        let (curve, name) = match platform {
            Platform::Sgx | Platform::Tdx => (&rcgen::PKCS_ECDSA_P256_SHA256, "Intel SGX PCK Platform CA".into()),
            _ => (&rcgen::PKCS_ECDSA_P384_SHA384, format!("SEV-{}", processor.name())),
        };
        let root = Authority::new("Rorqual test root", curve, None, unix_s);
        let intermediate = Authority::new(&name, curve, Some(&root), unix_s);
        let leaf = rcgen::KeyPair::generate_for(curve).unwrap();
        Self {
            platform,
            processor,
            uses_vlek: false,
            cpu: Some(AmdCpu { family: 0x19, model: 0x11, stepping: 1 }),
            microcode: 200,
            evaluation_number: 17,
            flaw: None,
            unix_s,
            collateral_days: 30,
            root,
            intermediate,
            leaf,
        }
    }

    pub(super) fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn accepted_measurement(&self) -> Vec<u8> {
        vec![0xaa; AcceptedEnclave::measurement_bytes(self.platform)]
    }

    pub(super) fn measurement(&self) -> Vec<u8> {
        self.accepted_measurement().iter().map(|byte| byte ^ u8::from(self.has(Flaw::Measurement))).collect()
    }

    pub(super) fn register(&self, nth: usize) -> [u8; 48] {
        let is_wrong = self.has(Flaw::Register) && nth + 1 == AcceptedEnclave::register_count(self.platform);
        [if is_wrong { 0xff } else { nth as u8 + 1 }; 48]
    }

    pub(super) fn current_tcb(&self) -> AmdTcb {
        AmdTcb {
            processor: self.processor,
            levels: [u8::from(self.processor == AmdProcessor::Turin), 9, 1, 23, self.microcode],
        }
    }

    /// Returns the entry of a genesis that accepts this machine, if it has no flaw.
    pub fn accepted(&self) -> AcceptedEnclave {
        let is_amd = self.platform == Platform::Snp;
        let is_intel = matches!(self.platform, Platform::Sgx | Platform::Tdx);
        let cpu = self.cpu.map(|cpu| AcceptedCpu { cpu, lowest_tcb: self.current_tcb(), mitigations: MITIGATIONS });
        AcceptedEnclave {
            platform: self.platform,
            measurement: self.accepted_measurement(),
            registers: (1..).take(AcceptedEnclave::register_count(self.platform)).map(|nth| vec![nth; 48]).collect(),
            allowed_tcb: Vec::new(),
            lowest_tcb: Vec::from_iter((is_amd && cpu.is_none()).then(|| self.current_tcb())),
            test_root: Some(self.root.der.clone()),
            machine: MachinePolicy {
                lowest_evaluation_number: if is_intel { self.evaluation_number } else { 0 },
                cpus: Vec::from_iter(cpu.filter(|_| is_amd)),
                requires_alias_check: is_amd,
                refuses_cxl: is_amd,
            },
        }
    }

    pub(super) fn collateral_span(&self) -> std::ops::Range<u64> {
        self.unix_s..self.unix_s + self.collateral_days * DAY_S
    }
}
