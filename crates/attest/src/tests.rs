use rorqual_types::Digest;
use rorqual_types::boundary::Platform::{self, Nitro, Sgx, Snp, Tdx};
use rorqual_types::policy::{AcceptedEnclave, AmdCpu, AmdProcessor, IntelTcb, MachinePolicy};

use crate::snp::{AmdCollateral, Candidates, REPORT_BYTES, split_table};
use crate::testing::{DAY_S, Flaw, Vendor};
use crate::*;

const NOW_S: u64 = 1_800_000_000;
const BINDING: Digest = Digest([3; 32]);
const HARDWARE: [Platform; 4] = [Sgx, Tdx, Snp, Nitro];

fn failed(accepted: &[AcceptedEnclave], vendor: &Vendor, evidence: &Evidence, unix_s: u64) -> Option<Check> {
    admit(accepted, vendor.platform, evidence, &BINDING, unix_s).err().map(|refusal| refusal.check)
}

fn verdict(vendor: &Vendor) -> Option<Check> {
    failed(&[vendor.accepted()], vendor, &vendor.evidence(&BINDING), NOW_S)
}

#[test]
fn sound_evidence_is_admitted_and_survives_its_encoding() {
    for platform in HARDWARE {
        let vendor = Vendor::new(platform, NOW_S);
        let evidence = Evidence::decode(&vendor.evidence(&BINDING).encode()).unwrap();
        let claims = admit(&[vendor.accepted()], platform, &evidence, &BINDING, NOW_S).unwrap();
        assert_eq!(claims.expires_unix_s - NOW_S, if platform == Nitro { 3 * 3600 } else { 30 * DAY_S });
    }
    for (processor, uses_vlek) in AmdProcessor::ALL.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut vendor = Vendor::of_processor(Snp, processor, NOW_S);
        vendor.uses_vlek = uses_vlek;
        assert_eq!(verdict(&vendor), None, "{processor:?}, {uses_vlek}");
    }
}

#[test]
fn each_flaw_is_refused_by_its_own_check() {
    for (flaw, check, platforms) in [
        (Flaw::Measurement, Check::Measurement, &HARDWARE[..]),
        (Flaw::Register, Check::Measurement, &[Tdx, Nitro]),
        (Flaw::Debug, Check::Debug, &HARDWARE),
        (Flaw::Migratable, Check::Migration, &[Tdx, Snp]),
        (Flaw::OldTcb, Check::Tcb, &[Sgx, Tdx, Snp]),
        (Flaw::Revoked, Check::Revocation, &[Sgx, Tdx, Snp]),
        (Flaw::OldAtLaunch, Check::Tcb, &[Snp]),
        (Flaw::OtherChipsKey, Check::Chain, &[Snp]),
        (Flaw::OtherTcbsKey, Check::Tcb, &[Snp]),
        (Flaw::Vmpl, Check::Vmpl, &[Snp]),
        (Flaw::MigrationAgent, Check::Migration, &[Snp]),
        (Flaw::UnmitigatedAtLaunch, Check::Tcb, &[Snp]),
        (Flaw::UnmitigatedNow, Check::Tcb, &[Snp]),
        (Flaw::NoAliasCheck, Check::Memory, &[Snp]),
        (Flaw::Cxl, Check::Memory, &[Snp]),
    ] {
        for &platform in platforms {
            let mut vendor = Vendor::new(platform, NOW_S);
            vendor.flaw = Some(flaw);
            assert_eq!(verdict(&vendor), Some(check), "{flaw:?} on {platform:?}");
        }
    }
}

#[test]
fn evidence_counts_only_for_its_binding_its_time_and_its_root() {
    for platform in HARDWARE {
        let vendor = Vendor::new(platform, NOW_S);
        let accepted = [vendor.accepted()];
        let evidence = vendor.evidence(&BINDING);
        assert_eq!(failed(&accepted, &vendor, &vendor.evidence(&Digest([4; 32])), NOW_S), Some(Check::ReportData));
        for unix_s in [NOW_S - 3600, NOW_S + 31 * DAY_S, 0, u64::MAX] {
            assert_eq!(failed(&accepted, &vendor, &evidence, unix_s), Some(Check::Dates), "{platform:?} at {unix_s}");
        }
        // The vendor's own root, and then another test root.
        for test_root in [None, Vendor::new(platform, NOW_S).accepted().test_root] {
            let check = failed(&[AcceptedEnclave { test_root, ..vendor.accepted() }], &vendor, &evidence, NOW_S);
            assert_eq!(check, Some(Check::Chain), "{platform:?}");
        }
        assert_eq!(failed(&[], &vendor, &evidence, NOW_S), Some(Check::Measurement));
    }
}

#[test]
fn a_clock_that_is_a_little_slow_takes_a_fresh_document() {
    let vendor = Vendor::new(Nitro, NOW_S);
    assert_eq!(failed(&[vendor.accepted()], &vendor, &vendor.evidence(&BINDING), NOW_S - 30), None);
}

#[test]
fn a_quote_of_one_intel_platform_is_none_of_the_other() {
    let tdx = Vendor::new(Tdx, NOW_S);
    let as_sgx = AcceptedEnclave { platform: Sgx, ..tdx.accepted() };
    assert_eq!(admit(&[as_sgx], Sgx, &tdx.evidence(&BINDING), &BINDING, NOW_S).unwrap_err().check, Check::Format);
}

#[test]
fn any_one_entry_of_the_genesis_is_enough() {
    let mut vendor = Vendor::new(Tdx, NOW_S);
    vendor.flaw = Some(Flaw::OldTcb);
    let strict = vendor.accepted();
    let evidence = vendor.evidence(&BINDING);
    let other_kernel = AcceptedEnclave { registers: vec![vec![9; 48]; 3], ..strict.clone() };
    let lenient = AcceptedEnclave { allowed_tcb: vec![IntelTcb::OutOfDate], ..strict.clone() };
    assert_eq!(failed(&[other_kernel.clone(), strict.clone()], &vendor, &evidence, NOW_S), Some(Check::Tcb));
    assert_eq!(failed(&[other_kernel, strict, lenient], &vendor, &evidence, NOW_S), None);
}

#[test]
fn an_amd_member_needs_the_list_and_a_level_for_its_processor() {
    let vendor = Vendor::new(Snp, NOW_S);
    let mut accepted = vendor.accepted();
    let Collateral::Amd(whole) = vendor.collateral() else { panic!() };
    let Collateral::Amd(foreign) = Vendor::new(Snp, NOW_S).collateral() else { panic!() };
    for revocation_list in [None, foreign.revocation_list] {
        let collateral = Collateral::Amd(AmdCollateral { revocation_list, ..whole.clone() });
        let evidence = Evidence { collateral, report: vendor.report(&BINDING) };
        assert_eq!(failed(&[accepted.clone()], &vendor, &evidence, NOW_S), Some(Check::Revocation));
    }
    accepted.machine.cpus[0].lowest_tcb.processor = AmdProcessor::Milan;
    assert_eq!(failed(&[accepted], &vendor, &vendor.evidence(&BINDING), NOW_S), Some(Check::Tcb));
}

#[test]
fn genoa_and_siena_each_have_their_own_lowest_microcode() {
    let mut vendor = Vendor::new(Snp, NOW_S);
    let [genoa, siena, bergamo] =
        [(0x11, 1), (0xa0, 2), (0xa0, 1)].map(|(model, stepping)| Some(AmdCpu { family: 0x19, model, stepping }));
    let mut accepted = AcceptedEnclave { machine: MachinePolicy::default(), ..vendor.accepted() };
    for (cpu, microcode) in [(genoa, 86), (siena, 27)] {
        vendor.cpu = cpu;
        vendor.microcode = microcode;
        accepted.machine.cpus.extend(vendor.accepted().machine.cpus);
    }
    let machines = [
        (genoa, 86, true),
        (genoa, 85, false),
        (siena, 27, true),
        (siena, 26, false),
        (bergamo, 255, false),
        (None, 255, false),
    ];
    for (cpu, microcode, is_accepted) in machines {
        vendor.cpu = cpu;
        vendor.microcode = microcode;
        let check = failed(std::slice::from_ref(&accepted), &vendor, &vendor.evidence(&BINDING), NOW_S);
        assert_eq!(check, (!is_accepted).then_some(Check::Tcb), "{cpu:?} at {microcode}");
    }
}

#[test]
fn an_entry_of_the_first_format_accepts_what_it_did() {
    let mut vendor = Vendor::new(Snp, NOW_S);
    let cpu = vendor.cpu.take();
    let accepted = [AcceptedEnclave { machine: MachinePolicy::default(), ..vendor.accepted() }];
    for flaw in [Flaw::UnmitigatedNow, Flaw::NoAliasCheck, Flaw::Cxl, Flaw::OldTcb] {
        for cpu in [cpu, None] {
            vendor.cpu = cpu;
            vendor.flaw = Some(flaw);
            let check = failed(&accepted, &vendor, &vendor.evidence(&BINDING), NOW_S);
            assert_eq!(check, (flaw == Flaw::OldTcb).then_some(Check::Tcb), "{flaw:?}");
        }
    }
}

#[test]
fn collateral_from_an_earlier_evaluation_is_refused() {
    for platform in [Sgx, Tdx] {
        let mut vendor = Vendor::new(platform, NOW_S);
        let accepted = [vendor.accepted()];
        for (number, check) in [(16, Some(Check::Tcb)), (17, None), (18, None)] {
            vendor.evaluation_number = number;
            assert_eq!(failed(&accepted, &vendor, &vendor.evidence(&BINDING), NOW_S), check);
        }
    }
}

#[test]
fn only_entries_that_allow_a_machines_status_set_its_evaluation() {
    let mut vendor = Vendor::new(Tdx, NOW_S);
    vendor.flaw = Some(Flaw::OldTcb);
    let mut lenient = AcceptedEnclave { allowed_tcb: vec![IntelTcb::OutOfDate], ..vendor.accepted() };
    lenient.machine.lowest_evaluation_number = 20;
    let accepted = [vendor.accepted(), lenient];
    let evidence = vendor.evidence(&BINDING);
    let claims = verify(Tdx, &evidence, accepted[0].test_root.as_deref(), NOW_S).unwrap();
    assert_eq!(intel::evaluation_numbers(&accepted, &evidence.report, None), [17, 20].into());
    assert_eq!(intel::evaluation_numbers(&accepted, &evidence.report, Some(&claims)), [20].into());
}

#[test]
fn the_key_that_fits_and_the_newest_list_are_chosen_in_any_order() {
    let mut vendor = Vendor::new(Snp, NOW_S);
    let mut collateral = |flaw, days| {
        vendor.flaw = flaw;
        vendor.collateral_days = days;
        let Collateral::Amd(collateral) = vendor.collateral() else { panic!() };
        collateral
    };
    let stale = collateral(Some(Flaw::OtherTcbsKey), 5);
    let revoking = collateral(Some(Flaw::Revoked), 40);
    let fresh = collateral(None, 30);
    let mut damaged = fresh.clone();
    *damaged.signing_key.as_mut().unwrap().last_mut().unwrap() ^= 1;
    let accepted = [vendor.accepted()];
    let revoked = Some(Check::Revocation);
    for (all, check) in [
        ([&stale, &fresh], None),
        ([&fresh, &stale], None),
        ([&fresh, &damaged], None),
        ([&fresh, &revoking], revoked),
        ([&stale, &stale], Some(Check::Tcb)),
    ] {
        let mut candidates = Candidates::default();
        all.into_iter().for_each(|it| candidates.add(it.clone()));
        let report = vendor.report(&BINDING);
        let collateral = Collateral::Amd(candidates.choose(&report, accepted[0].test_root.as_deref(), NOW_S));
        assert_eq!(failed(&accepted, &vendor, &Evidence { report, collateral }, NOW_S), check);
    }
}

#[test]
fn no_signed_byte_can_be_changed() {
    for (platform, signed_bytes) in [(Sgx, 48 + 384), (Tdx, 48 + 584), (Snp, 0x2a0 + 144), (Nitro, usize::MAX)] {
        let vendor = Vendor::new(platform, NOW_S);
        let accepted = [vendor.accepted()];
        let mut evidence = vendor.evidence(&BINDING);
        for at in (0..signed_bytes.min(evidence.report.len())).step_by(3) {
            evidence.report[at] ^= 1;
            assert!(failed(&accepted, &vendor, &evidence, NOW_S).is_some(), "{platform:?} at {at}");
            evidence.report[at] ^= 1;
        }
    }
}

#[test]
fn a_table_after_the_report_gives_its_certificates_and_never_reads_outside() {
    let row = |guid: &str, offset: u32, bytes: u32| {
        [hex::decode(guid).unwrap(), offset.to_le_bytes().into(), bytes.to_le_bytes().into()].concat()
    };
    let vcek = "63da758de6644564adc5f4b93be8accd";
    let ask = "4ab7b379bbac4fe4a02f05aef327c782";
    let with = |rows: [Vec<u8>; 2]| {
        split_table(&[vec![1; REPORT_BYTES], rows.concat(), vec![0; 24], b"keyask".into()].concat()).1
    };
    let found = with([row(vcek, 72, 3), row(ask, 75, 3)]);
    assert_eq!((found.signing_key.unwrap(), found.intermediate.unwrap()), (b"key".into(), b"ask".into()));
    assert_eq!(with([row(vcek, u32::MAX, u32::MAX), row(ask, 75, 4)]), AmdCollateral::default());
}

#[test]
fn a_refusal_is_one_short_line() {
    let text = Check::Collateral.fails("\u{1b}[2J\n".repeat(1000)).to_string();
    assert!(text.starts_with("collateral: ") && text.len() < 500 && !text.contains(char::is_control));
}
