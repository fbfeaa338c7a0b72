//! Makes SEV-SNP reports and their collateral.

use rorqual_types::policy::{AmdProcessor, AmdTcb};

use super::authority::{AUTHORITY_SERIAL, LONG_S, der, der_integer, sign};
use super::vendor::{Flaw, MITIGATIONS, Vendor};
use crate::snp::keys::LEVEL_EXTENSIONS;
use crate::snp::report::at;
use crate::snp::{AmdCollateral, REPORT_BYTES};

fn chip_id(vendor: &Vendor, fill: u8) -> Vec<u8> {
    vec![fill; if vendor.processor == AmdProcessor::Turin { 8 } else { 64 }]
}

fn tcb(vendor: &Vendor, is_old: bool) -> AmdTcb {
    let mut tcb = vendor.current_tcb();
    tcb.levels[3] -= u8::from(is_old || vendor.has(Flaw::OldTcb));
    tcb
}

fn packed(AmdTcb { processor, levels: [fmc, bootloader, tee, snp, microcode] }: AmdTcb) -> [u8; 8] {
    match processor {
        AmdProcessor::Turin => [fmc, bootloader, tee, snp, 0, 0, 0, microcode],
        _ => [bootloader, tee, 0, 0, 0, 0, snp, microcode],
    }
}

pub fn report(vendor: &Vendor, data: &[u8; 64]) -> Vec<u8> {
    let bit = |flaw, nth: u32| u64::from(vendor.has(flaw)) << nth;
    let mut report = vec![0; REPORT_BYTES];
    let mut put = |at: usize, bytes: &[u8]| report[at..][..bytes.len()].copy_from_slice(bytes);
    put(at::VERSION, &[if vendor.cpu.is_some() { 5 } else { 2 }]);
    if let Some(cpu) = vendor.cpu {
        put(at::CPU, &[cpu.family, cpu.model, cpu.stepping]);
        put(at::LAUNCH_MITIGATIONS, &(MITIGATIONS ^ bit(Flaw::UnmitigatedAtLaunch, 2)).to_le_bytes());
        put(at::CURRENT_MITIGATIONS, &(MITIGATIONS ^ bit(Flaw::UnmitigatedNow, 0)).to_le_bytes());
    }
    put(at::PLATFORM_INFO, &(0x21 ^ bit(Flaw::NoAliasCheck, 5)).to_le_bytes());
    put(at::POLICY, &(0x3_0000 | bit(Flaw::Migratable, 18) | bit(Flaw::Debug, 19) | bit(Flaw::Cxl, 21)).to_le_bytes());
    put(at::VMPL, &[vendor.has(Flaw::Vmpl).into()]);
    put(at::SIGNATURE_ALGORITHM, &[1]);
    put(at::KEY_INFO, &[u8::from(vendor.uses_vlek) << 2]);
    put(at::REPORT_DATA, data);
    put(at::MEASUREMENT, &vendor.measurement());
    put(at::MIGRATION_AGENT, &[if vendor.has(Flaw::MigrationAgent) { 5 } else { 0xff }; 32]);
    put(at::REPORTED_TCB, &packed(tcb(vendor, false)));
    put(at::CHIP_ID, &chip_id(vendor, if vendor.uses_vlek { 0 } else { 0xc1 }));
    put(at::LAUNCH_TCB, &packed(tcb(vendor, vendor.has(Flaw::OldAtLaunch))));

    let signature = sign(&vendor.leaf, &report[..at::SIGNATURE]);
    for (padded, half) in report[at::SIGNATURE..].chunks_mut(72).zip(signature.chunks(48)) {
        padded[..48].copy_from_slice(half);
        padded[..48].reverse();
    }
    report
}

pub fn collateral(vendor: &Vendor) -> AmdCollateral {
    let levels = LEVEL_EXTENSIONS.into_iter().zip(tcb(vendor, vendor.has(Flaw::OtherTcbsKey)).levels.map(der_integer));
    let (name, owner) = if vendor.uses_vlek {
        ("SEV-VLEK", ("5", der(0x16, b"a provider")))
    } else {
        ("SEV-VCEK", ("4", chip_id(vendor, if vendor.has(Flaw::OtherChipsKey) { 0xc2 } else { 0xc1 })))
    };
    let extensions = levels.skip(usize::from(vendor.processor != AmdProcessor::Turin)).chain([owner]);
    let extensions: Vec<_> = extensions.map(|(id, value)| (format!("1.3.6.1.4.1.3704.1.{id}"), value)).collect();
    let key = vendor.intermediate.issue(name, &vendor.leaf, vendor.unix_s..vendor.unix_s + LONG_S, &extensions);
    let revoked = vendor.has(Flaw::Revoked).then_some(AUTHORITY_SERIAL);
    AmdCollateral {
        signing_key: Some(key.der().to_vec()),
        intermediate: Some(vendor.intermediate.der.clone()),
        revocation_list: Some(vendor.root.revocation_list(vendor.collateral_span(), revoked)),
    }
}
