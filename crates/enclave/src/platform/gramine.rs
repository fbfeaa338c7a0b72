//! Intel SGX under Gramine, which serves `/dev/attestation` from inside the enclave.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

use super::device;
use super::evidence::{or_print_error, report_data};
use crate::Hardware;

pub(super) struct Gramine {
    folder: PathBuf,
    started: Instant,
}

impl Gramine {
    pub fn open(folder: &Path) -> io::Result<Self> {
        device::expect_word(&folder.join("attestation_type"), "dcap")
            .map_err(device::advise("run under gramine-sgx, with `sgx.remote_attestation = \"dcap\"`"))?;
        Ok(Self { folder: folder.into(), started: Instant::now() })
    }

    /// Returns a quote for `binding`. Gramine keeps one report data for the whole process, so the server never
    /// lets two calls overlap.
    pub fn quote(&self, binding: &Digest) -> io::Result<Vec<u8>> {
        device::write(&self.folder.join("user_report_data"), &report_data(binding))?;
        device::read_quote(&self.folder.join("quote"))
    }
}

impl Hardware for Gramine {
    fn platform(&self) -> Platform {
        Platform::Sgx
    }

    /// SGX has no clock of its own, so Gramine's comes from the host's system and may even run backwards.
    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        or_print_error(self.quote(binding))
    }
}
