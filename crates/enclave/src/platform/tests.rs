use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};
use std::{fs, io, process, thread};

use nix::errno::Errno;
use nix::sys::stat::Mode;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use tempfile::TempDir;

use super::device::MAX_FILE_BYTES;
use super::gramine::Gramine;
use super::nitro::Nitro;
use super::nsm::{Failure, IOCTL_RAW, Request};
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

/// What `aws-nitro-enclaves-nsm-api` 0.5.2 encodes for each of these messages.
mod aws {
    pub const GET_RANDOM: &[u8] = b"\x69GetRandom";
    /// The request for an attestation is these two, with 64 bytes of user data between them.
    pub const ATTESTATION: [&[u8]; 2] =
        [b"\xa1\x6bAttestation\xa3\x69user_data\x58\x40", b"\x65nonce\xf6\x6apublic_key\xf6"];

    pub const RANDOM_1_2_3: &[u8] = b"\xa1\x69GetRandom\xa1\x66random\x43\x01\x02\x03";
    pub const RANDOM_EMPTY: &[u8] = b"\xa1\x69GetRandom\xa1\x66random\x40";
    pub const DOCUMENT_COSE: &[u8] = b"\xa1\x6bAttestation\xa1\x68document\x44cose";
    /// A document of 5000 bytes follows this.
    pub const DOCUMENT_OF_5000: &[u8] = b"\xa1\x6bAttestation\xa1\x68document\x59\x13\x88";
    pub const INVALID_OPERATION: &[u8] = b"\xa1\x65Error\x70InvalidOperation";
    pub const LOCK_PCR: &[u8] = b"\x67LockPCR";
    pub const EXTEND_PCR: &[u8] = b"\xa1\x69ExtendPCR\xa1\x64data\x41\x01";
}

fn nitro_that_answers(answer: Result<&'static [u8], Errno>) -> Nitro {
    Nitro::new(Box::new(move |_| answer.map(|bytes| bytes.to_vec().into())))
}

#[test]
fn nitro_asks_for_a_document_with_the_bytes_of_the_aws_library() {
    let nitro = Nitro::new(Box::new(|request| {
        assert_eq!(request, aws::ATTESTATION.join(&expected_report_data()[..]));
        Ok(aws::DOCUMENT_COSE.to_vec().into())
    }));
    assert_eq!(nitro.evidence(&BINDING).unwrap(), b"cose");
}

#[test]
fn nitro_gathers_a_whole_seed_with_the_bytes_of_the_aws_library() {
    let calls = AtomicU8::new(0);
    let nitro = Nitro::new(Box::new(move |request| {
        assert_eq!(request, aws::GET_RANDOM);
        let mut answer = aws::RANDOM_1_2_3.to_vec();
        *answer.last_mut().unwrap() += calls.fetch_add(1, Ordering::Relaxed);
        Ok(answer.into())
    }));
    let mut seed = [0; 8];
    nitro.fill(&mut seed).unwrap();
    assert_eq!(seed, [1, 2, 3, 1, 2, 4, 1, 2]);
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn the_nitro_ioctl_has_the_number_that_the_aws_library_uses() {
    assert_eq!(IOCTL_RAW as u32, 0xc020_0a00);
}

/// A real document has about this size, which is more than the decoder's buffer takes at once.
#[test]
fn a_long_nitro_document_is_decoded_whole() {
    let answer = [aws::DOCUMENT_OF_5000, &[9; 5000]].concat();
    assert_eq!(Request::Attestation { user_data: &[] }.decode_answer(&answer), Ok(vec![9; 5000]));
}

/// The AWS library decodes each of these too.
#[test]
fn a_nitro_answer_may_have_more_fields_and_indefinite_lengths() {
    for answer in [
        &b"\xa1\x69GetRandom\xa2\x61x\x01\x66random\x43\x01\x02\x03"[..],
        b"\xa1\x69GetRandom\xbf\x66random\x5f\x41\x01\x42\x02\x03\xff\xff",
    ] {
        assert_eq!(Request::GetRandom.decode_answer(answer), Ok(vec![1, 2, 3]));
    }
}

#[test]
fn a_nitro_answer_that_is_cut_short_or_too_long_is_refused() {
    let too_long = [aws::RANDOM_1_2_3, &[0]].concat();
    for length in (0..=too_long.len()).filter(|length| *length != aws::RANDOM_1_2_3.len()) {
        assert_eq!(Request::GetRandom.decode_answer(&too_long[..length]), Err(Failure::Code("InternalError".into())));
    }
}

#[test]
fn nitro_says_why_it_fails() {
    for (answer, reason) in [
        (Ok(aws::INVALID_OPERATION), "answered InvalidOperation"),
        (Ok(aws::RANDOM_EMPTY), "an empty answer"),
        (Ok(aws::LOCK_PCR), "another kind"),
        (Ok(aws::EXTEND_PCR), "another kind"),
        (Err(Errno::EMSGSIZE), "answered InputTooLarge"),
        (Err(Errno::EIO), "answered InternalError"),
    ] {
        assert_fails(nitro_that_answers(answer).document(&BINDING), reason);
        assert_fails(nitro_that_answers(answer).fill(&mut [0; 32]), reason);
    }
    assert_fails(nitro_that_answers(Ok(aws::DOCUMENT_COSE)).fill(&mut [0; 32]), "another kind");
    assert_fails(nitro_that_answers(Ok(aws::RANDOM_1_2_3)).document(&BINDING), "another kind");
}

#[test]
fn nitro_needs_its_device() {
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
