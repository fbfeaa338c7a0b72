use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};
use std::{fs, io, process, thread};

use aws_nitro_enclaves_nsm_api::api::{ErrorCode, Request, Response};
use nix::sys::stat::Mode;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use tempfile::TempDir;

use super::device::MAX_FILE_BYTES;
use super::gramine::Gramine;
use super::nitro::Nitro;
use super::randomness::{check_not_stuck, fill_from_cpu};
use super::tsm::Tsm;
use crate::Hardware;

const BINDING: Digest = Digest([7; 32]);

fn expected_report_data() -> Vec<u8> {
    [[7; 32], [0; 32]].concat()
}

#[track_caller]
fn assert_fails<T>(outcome: io::Result<T>, reason: &str) {
    let error = outcome.err().expect("it must fail").to_string();
    assert!(error.contains(reason), "{error}");
}

fn fill(folder: &Path, files: &[(&str, &[u8])]) {
    fs::create_dir_all(folder).unwrap();
    files.iter().for_each(|(name, content)| fs::write(folder.join(name), content).unwrap());
}

/// Runs `ask` while playing the device, which makes `output` only once that is opened.
fn with_device<T>(output: &Path, make: impl FnOnce() -> Vec<u8> + Send, ask: impl FnOnce() -> T) -> T {
    nix::unistd::mkfifo(output, Mode::S_IRWXU).unwrap();
    let outcome = thread::scope(|scope| {
        scope.spawn(|| {
            let mut pipe = fs::OpenOptions::new().write(true).open(output).unwrap();
            io::Write::write_all(&mut pipe, &make()).unwrap();
        });
        // The open file frees the device if `ask` never read from it.
        (ask(), fs::OpenOptions::new().read(true).write(true).open(output).unwrap())
    });
    fs::remove_file(output).unwrap();
    outcome.0
}

#[test]
fn gramine_quotes_the_binding() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    fill(folder, &[("attestation_type", b"dcap"), ("user_report_data", b"")]);
    let gramine = Gramine::open(folder).unwrap();
    let quote = || [b"quote", &fs::read(folder.join("user_report_data")).unwrap()[..]].concat();
    let evidence = with_device(&folder.join("quote"), quote, || gramine.evidence(&BINDING));
    assert_eq!(evidence.unwrap(), [b"quote", &expected_report_data()[..]].concat());
    assert_eq!(gramine.platform(), Platform::Sgx);
}

#[test]
fn gramine_says_why_it_has_no_quote() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    assert_fails(Gramine::open(folder), "run under gramine-sgx");
    fill(folder, &[("attestation_type", b"none")]);
    assert_fails(Gramine::open(folder), "it says \"none\", not \"dcap\"");
    fill(folder, &[("attestation_type", b"dcap")]);
    let gramine = Gramine::open(folder).unwrap();
    assert_fails(gramine.quote(&BINDING), "user_report_data: No such file");
    for (quote, reason) in [(vec![], "it is empty"), (vec![1; MAX_FILE_BYTES + 1], "it holds over")] {
        fill(folder, &[("user_report_data", b""), ("quote", &quote)]);
        assert_fails(gramine.quote(&BINDING), reason);
        assert_eq!(gramine.evidence(&BINDING), None);
    }
}

struct Sysfs {
    root: TempDir,
    entry: PathBuf,
}

impl Sysfs {
    fn new(provider: &str, clock: &str) -> Self {
        let root = TempDir::new().unwrap();
        let entry = root.path().join(format!("kernel/config/tsm/report/rorqual-{}", process::id()));
        fill(&entry, &[("provider", provider.as_bytes()), ("generation", b"5\n"), ("inblob", b"")]);
        fill(
            &root.path().join("devices/system/clocksource/clocksource0"),
            &[("current_clocksource", clock.as_bytes())],
        );
        Self { root, entry }
    }

    fn open(&self, platform: Platform) -> io::Result<Tsm> {
        Tsm::open(platform, self.root.path())
    }

    /// The report is `inblob`, cut or padded to `bytes`.
    fn report(&self, platform: Platform, bytes: usize, writes: u64) -> io::Result<Vec<u8>> {
        fill(&self.entry, &[("generation", b"5\n")]);
        let tsm = self.open(platform).unwrap();
        let make = || {
            fill(&self.entry, &[("generation", format!("{}\n", 5 + writes).as_bytes())]);
            let mut report = fs::read(self.entry.join("inblob")).unwrap();
            report.resize(bytes, 0xee);
            report
        };
        with_device(&self.entry.join("outblob"), make, || tsm.report(&BINDING))
    }
}

#[test]
fn tdx_gives_the_raw_quote_if_nobody_else_wrote() {
    let sysfs = Sysfs::new("tdx_guest\n", "tsc\n");
    assert_eq!(sysfs.report(Platform::Tdx, 5000, 1).unwrap(), [expected_report_data(), vec![0xee; 4936]].concat());
    assert_fails(sysfs.report(Platform::Tdx, 5000, 0), "its generation is 5, not 6");
    assert_fails(sysfs.report(Platform::Tdx, 5000, 2), "its generation is 7, not 6");
    assert_fails(sysfs.report(Platform::Tdx, 0, 1), "check the host's quoting service");
}

#[test]
fn snp_gives_the_report_at_vmpl_0_and_then_any_certificates() {
    let sysfs = Sysfs::new("sev_guest\n", "tsc-early\n");
    assert_fails(sysfs.report(Platform::Snp, 1184, 2), "must run at VMPL 0");
    for auxblob in [&b""[..], b"certificates"] {
        fill(&sysfs.entry, &[("privlevel", b""), ("auxblob", auxblob)]);
        let expected = [&expected_report_data()[..], &[0xee; 1120], auxblob].concat();
        assert_eq!(sysfs.report(Platform::Snp, 1184, 2).unwrap(), expected);
        assert_eq!(fs::read(sysfs.entry.join("privlevel")).unwrap(), b"0");
    }
    assert_fails(sysfs.report(Platform::Snp, 1185, 2), "1185 bytes, not 1184");
    assert_fails(sysfs.report(Platform::Snp, 1184, 3), "its generation is 8, not 7");
    fill(&sysfs.entry, &[("auxblob", &[1; MAX_FILE_BYTES + 1])]);
    assert_fails(sysfs.report(Platform::Snp, 1184, 2), "auxblob: it holds over");
}

#[test]
fn tsm_refuses_another_provider_and_the_hosts_clock() {
    assert_fails(Sysfs::new("sev_guest\n", "tsc\n").open(Platform::Tdx), "not \"tdx_guest\"");
    assert_fails(Sysfs::new("tdx_guest\n", "tsc\n").open(Platform::Snp), "not \"sev_guest\"");
    assert_fails(Sysfs::new("tdx_guest\n", "kvm-clock\n").open(Platform::Tdx), "boot with `clocksource=tsc");
    assert_fails(Tsm::open(Platform::Tdx, TempDir::new().unwrap().path()), "configfs mounted");
}

#[test]
fn nitro_attests_the_binding_and_gathers_a_whole_seed() {
    let calls = AtomicU8::new(0);
    let nitro = Nitro::new(move |request| match request {
        Request::GetRandom => Response::GetRandom { random: vec![calls.fetch_add(1, Ordering::Relaxed) + 1; 20] },
        Request::Attestation { user_data: Some(data), nonce: None, public_key: None } => {
            Response::Attestation { document: [b"cose", &data[..]].concat() }
        }
        other => panic!("{other:?}"),
    });
    assert_eq!(nitro.evidence(&BINDING).unwrap(), [b"cose", &expected_report_data()[..]].concat());
    let mut seed = [0; 32];
    nitro.fill(&mut seed).unwrap();
    assert_eq!(seed[..], [&[1; 20][..], &[2; 12]].concat());
}

#[test]
fn nitro_says_why_it_fails() {
    let failing = Nitro::new(|_| Response::Error(ErrorCode::InvalidOperation));
    assert_fails(failing.document(&BINDING), "InvalidOperation");
    assert_fails(failing.fill(&mut [0; 32]), "InvalidOperation");
    assert_fails(Nitro::new(|_| Response::GetRandom { random: Vec::new() }).fill(&mut [0; 32]), "an empty answer");

    let folder = TempDir::new().unwrap();
    assert_fails(Nitro::open(&folder.path().join("nsm")), "run inside a Nitro enclave");
    fill(folder.path(), &[("nsm", b"")]);
    assert_fails(Nitro::open(&folder.path().join("nsm")).unwrap().document(&BINDING), "InternalError");
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "RDRAND is x86's")]
fn the_cpu_gives_fresh_seeds_and_a_stuck_one_is_refused() {
    let mut seeds = [[0; 32]; 2];
    seeds.iter_mut().for_each(|seed| fill_from_cpu(seed).unwrap());
    assert_ne!(seeds[0], seeds[1]);
    assert_fails(check_not_stuck(&[0xff; 32]), "repeats one value");
}
