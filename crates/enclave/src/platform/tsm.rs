//! Intel TDX and AMD SEV-SNP, through Linux's configfs-tsm.

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io, process};

use nix::mount::{MsFlags, mount};
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

use super::device;
use super::evidence::{or_print_error, report_data};
use crate::Hardware;

const CLOCK_SOURCE: &str = "devices/system/clocksource/clocksource0/current_clocksource";
const SNP_REPORT_BYTES: usize = 1184;

pub(super) struct Tsm {
    platform: Platform,
    /// This folder of configfs is named after this process, so that no other asks for a report in it.
    entry: PathBuf,
    started: Instant,
}

/// Mounts sysfs and configfs if this is process 1. In an image this program is the only one, and nothing has mounted
/// anything for it.
pub(super) fn mount_if_init() -> io::Result<()> {
    if process::id() != 1 || Path::new("/sys/kernel").exists() {
        return Ok(());
    }
    [("sysfs", "/sys"), ("configfs", "/sys/kernel/config")].into_iter().try_for_each(|(kind, at)| {
        mount(Some(kind), at, Some(kind), MsFlags::MS_NOEXEC, None::<&str>)
            .map_err(|error| device::fault(Path::new(at), format_args!("cannot mount {kind}: {error}")))
    })
}

impl Tsm {
    /// Checks that the guest is on this platform and uses a clock of its own. `sys` is where sysfs is mounted.
    pub fn open(platform: Platform, sys: &Path) -> io::Result<Self> {
        let entry = sys.join(format!("kernel/config/tsm/report/rorqual-{}", process::id()));
        let tsm = Self { platform, entry, started: Instant::now() };
        tsm.in_entry(|| Ok(())).map_err(device::advise(
            "run as root in a guest of this platform, on Linux 6.7 or later with configfs mounted",
        ))?;
        // The host writes every other clock, such as kvm-clock. Linux says "tsc-early" while it refines the rate.
        let clock = sys.join(CLOCK_SOURCE);
        device::expect_word(&clock, "tsc-early")
            .or_else(|_| device::expect_word(&clock, "tsc"))
            .map_err(device::advise("boot with `clocksource=tsc tsc=reliable no-kvmclock`"))?;
        Ok(tsm)
    }

    /// Returns TDX's quote for `binding`, or SEV-SNP's report followed by any certificates.
    pub fn report(&self, binding: &Digest) -> io::Result<Vec<u8>> {
        self.in_entry(|| {
            let generation = self.generation()?;
            let is_snp = self.platform == Platform::Snp;
            if is_snp {
                device::write(&self.entry.join("privlevel"), b"0")
                    .map_err(device::advise("the guest must run at VMPL 0"))?;
            }
            device::write(&self.entry.join("inblob"), &report_data(binding))?;
            let evidence = if is_snp { self.snp_evidence()? } else { device::read_quote(&self.entry.join("outblob"))? };
            // Each write adds one. This is also the only sign of a failed write to `inblob`, whose error is dropped.
            let expected = generation.wrapping_add(1 + u64::from(is_snp));
            match self.generation()? {
                found if found == expected => Ok(evidence),
                found => Err(device::fault(
                    &self.entry,
                    format_args!(
                        "its generation is {found}, not {expected}: a write was lost, or another program wrote"
                    ),
                )),
            }
        })
    }

    fn snp_evidence(&self) -> io::Result<Vec<u8>> {
        let outblob = self.entry.join("outblob");
        let report = device::read(&outblob)?;
        if report.len() != SNP_REPORT_BYTES {
            return Err(device::fault(
                &outblob,
                format_args!("it holds {} bytes, not {SNP_REPORT_BYTES}", report.len()),
            ));
        }
        Ok([report, device::read(&self.entry.join("auxblob"))?].concat())
    }

    fn generation(&self) -> io::Result<u64> {
        let path = self.entry.join("generation");
        device::read_word(&path)?.parse().map_err(|error| device::fault(&path, error))
    }

    /// Runs `work` while this process's folder exists. The kernel fills a new folder with the attributes.
    fn in_entry<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        match fs::create_dir(&self.entry) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                return Err(device::fault(&self.entry, error));
            }
            _ => {}
        }
        let provider = if self.platform == Platform::Snp { "sev_guest" } else { "tdx_guest" };
        let outcome = device::expect_word(&self.entry.join("provider"), provider).and_then(|()| work());
        // A folder that cannot be removed is used again next time.
        let _ = fs::remove_dir(&self.entry);
        outcome
    }
}

impl Hardware for Tsm {
    fn platform(&self) -> Platform {
        self.platform
    }

    /// Reads the TSC, which the host cannot move on TDX, nor on SEV-SNP with Secure TSC.
    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        or_print_error(self.report(binding))
    }
}
