//! `attest verify` on evidence from real hardware.

use std::fs;
use std::path::{Path, PathBuf};

use rorqual_attest::Collateral;
use rorqual_attest::testing::{DAY_S, Vendor};
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/attestation");

/// The JSON, after checking that the exit code and standard error agree with it.
fn verify(folder: &Path, unix_s: u64, options: &[&str]) -> Value {
    let at = unix_s.to_string();
    let output =
        rorqual(&[&["attest", "verify", folder.to_str().unwrap(), "--json", "--at", &at], options].concat(), b"");
    let verdict: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(if verdict["accepted"] == true { 0 } else { 1 }));
    assert!(String::from_utf8_lossy(&output.stderr).contains(verdict["reason"].as_str().unwrap_or_default()));
    verdict
}

fn failed_check(verdict: &Value) -> Option<&str> {
    Some(verdict["reason"].as_str()?.split_once(':').unwrap().0)
}

fn copy_of(case: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for file in fs::read_dir(case).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
    }
    copy
}

fn cases() -> Vec<PathBuf> {
    let of = |platform| fs::read_dir(Path::new(CASES).join(platform)).unwrap().map(|case| case.unwrap().path());
    ["sgx", "tdx", "snp", "nitro"].into_iter().flat_map(of).collect()
}

fn check_accepted(case: &Path, expected: &Value, unix_s: u64, allowed: &[&str]) {
    let with = |folder: &Path, unix_s, more: &[&str]| verify(folder, unix_s, &[allowed, more].concat());
    let measurement = expected["measurement"].as_str().unwrap();
    let data = expected["report_data"].as_str().unwrap_or("");
    assert_eq!(with(case, unix_s, &["--measurement", measurement, "--report-data", data])["accepted"], true);
    assert_eq!(failed_check(&with(case, unix_s, &["--measurement", &"11".repeat(48)])), Some("measurement"));
    assert_eq!(failed_check(&with(case, unix_s, &["--report-data", "11"])), Some("report data"));
    let [from_s, until_s] = [0, 1].map(|end| expected["valid_window"][end].as_u64().unwrap());
    for outside_s in [from_s - 3600, until_s + 1, until_s + 60 * DAY_S] {
        assert_eq!(failed_check(&with(case, outside_s, &[])), Some("dates"), "at {outside_s}");
    }

    let copy = copy_of(case);
    for root in ["root.der", "root.pem", "ark.pem"] {
        fs::write(copy.path().join(root), "never read").unwrap();
    }
    assert_eq!(with(copy.path(), unix_s, &[])["accepted"], true);
    let path = ["quote.bin", "report.bin", "document.cose"]
        .map(|name| copy.path().join(name))
        .into_iter()
        .find(|it| it.exists());
    let path = path.unwrap();
    let measurement = hex::decode(measurement).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(measurement.len()).position(|window| window == measurement).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_eq!(failed_check(&with(copy.path(), unix_s, &[])), Some("signature"));
}

#[test]
#[ignore = "needs ../shared/attestation"]
fn real_evidence_gets_the_right_verdict() {
    let cases = cases();
    let mut accepted = 0;
    for case in &cases {
        println!("{}", case.display());
        let expected: Value = serde_json::from_slice(&fs::read(case.join("expected.json")).unwrap()).unwrap();
        let unix_s = expected["valid_at_unix"].as_u64().unwrap();
        let status = &expected["tcb_status"];
        let is_allowable = status.as_str().filter(|it| *it != "UpToDate" && !it.starts_with("n/a"));
        let allowed = is_allowable.map_or(Vec::new(), |status| vec!["--allow-tcb", status]);
        let refusal = match () {
            () if expected["debug"] == true => Some("debug"),
            () if expected["migratable"] == true || expected["service_td_bound"] == true => Some("migration"),
            () if status.is_null() => Some("tcb"),
            () => None,
        };

        let verdict = verify(case, unix_s, &[]);
        assert_eq!((&verdict["platform"], &verdict["measurement"]), (&expected["platform"], &expected["measurement"]));
        assert_eq!(failed_check(&verdict), refusal.or(is_allowable.map(|_| "tcb")), "{verdict}");
        assert_eq!(failed_check(&verify(case, unix_s, &allowed)), refusal);
        if refusal.is_none() {
            check_accepted(case, &expected, unix_s, &allowed);
            accepted += 1;
        }
    }
    assert_eq!((cases.len(), accepted), (19, 12));
}

#[test]
#[ignore = "needs ../shared/attestation"]
fn the_table_that_it_prints_goes_into_a_genesis() {
    let network = Network::init();
    let mut genesis = fs::read_to_string(network.path("genesis.toml")).unwrap();
    for case in ["sgx/automata-v3", "tdx/google-v5", "snp/microsoft-turin-v5", "nitro/evervault"] {
        let case = format!("{CASES}/{case}");
        let expected: Value = serde_json::from_slice(&fs::read(format!("{case}/expected.json")).unwrap()).unwrap();
        let at = expected["valid_at_unix"].to_string();
        let printed = succeeds(&["attest", "verify", &case, "--at", &at, "--allow-tcb", "SWHardeningNeeded"], b"");
        genesis += &printed[printed.find("[[enclave]]").unwrap()..];
    }
    fs::write(network.path("genesis.toml"), genesis).unwrap();
    let genesis = rorqual_api::files::genesis::read_genesis(&network.path("genesis.toml")).unwrap();
    let [sgx, tdx, snp, nitro] = genesis.accepted_enclaves() else { panic!() };
    assert_eq!((sgx.allowed_tcb.len(), tdx.registers.len(), nitro.registers.len()), (1, 3, 2));
    assert_eq!([sgx, tdx].map(|entry| entry.machine.lowest_evaluation_number), [17, 18]);
    let [turin] = snp.machine.cpus[..] else { panic!() };
    assert_eq!((turin.lowest_tcb.levels, turin.mitigations), ([1, 1, 1, 4, 81], 0x3f));
    assert_eq!([turin.cpu.family, turin.cpu.model, turin.cpu.stepping], [0x1a, 2, 1]);
    assert!(snp.lowest_tcb.is_empty() && snp.machine.requires_alias_check && snp.machine.refuses_cxl);
}

#[test]
#[ignore = "needs ../shared/attestation"]
fn another_machines_vcek_hides_no_key_that_fits() {
    let case = Path::new(CASES).join("snp/microsoft-genoa-v3");
    let expected: Value = serde_json::from_slice(&fs::read(case.join("expected.json")).unwrap()).unwrap();
    let unix_s = expected["valid_at_unix"].as_u64().unwrap();
    let copy = copy_of(&case);
    let own = ["vcek.pem", "vcek.der"].map(|name| copy.path().join(name)).into_iter().find(|it| it.exists()).unwrap();
    fs::rename(own, copy.path().join("own")).unwrap();
    let Collateral::Amd(other) = Vendor::new(Platform::Snp, unix_s).collateral() else { panic!() };
    fs::write(copy.path().join("vcek.der"), other.signing_key.unwrap()).unwrap();
    assert_eq!(verify(copy.path(), unix_s, &[])["accepted"], false);
    fs::rename(copy.path().join("own"), copy.path().join("vcek.pem")).unwrap();
    assert_eq!(verify(copy.path(), unix_s, &[])["accepted"], true);
}

#[test]
fn a_root_beside_the_evidence_is_not_trusted() {
    const NOW_S: u64 = 1_800_000_000;
    for (platform, name) in
        [(Platform::Tdx, "quote.bin"), (Platform::Snp, "report.bin"), (Platform::Nitro, "document.cose")]
    {
        let folder = TempDir::new().unwrap();
        let vendor = Vendor::new(platform, NOW_S);
        assert!(verify(folder.path(), NOW_S, &[])["reason"].as_str().unwrap().contains("exactly one of"));
        fs::write(folder.path().join(name), vendor.report(&Digest::default())).unwrap();
        let lacking = if platform == Platform::Nitro { "chain" } else { "collateral" };
        assert_eq!(failed_check(&verify(folder.path(), NOW_S, &[])), Some(lacking));

        write_collateral(folder.path(), vendor.collateral());
        for root in ["root.der", "root.pem", "ark.pem", "ark.der"] {
            fs::write(folder.path().join(root), vendor.accepted().test_root.unwrap()).unwrap();
        }
        assert_eq!(failed_check(&verify(folder.path(), NOW_S, &[])), Some("chain"));
    }
}

/// As an operator would.
pub fn write_collateral(folder: &Path, collateral: Collateral) {
    let files = match collateral {
        Collateral::None => Vec::new(),
        Collateral::Intel(json) => vec![("collateral.json", Some(json.into_bytes()))],
        Collateral::Amd(amd) => {
            vec![("vcek.der", amd.signing_key), ("ask.der", amd.intermediate), ("crl.der", amd.revocation_list)]
        }
    };
    fs::create_dir_all(folder).unwrap();
    files.into_iter().for_each(|(name, bytes)| fs::write(folder.join(name), bytes.unwrap()).unwrap());
}
